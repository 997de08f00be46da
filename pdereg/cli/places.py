"""The rows and the model of a command that has no formula."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import pandas as pd
from mpi4py import MPI

from pdereg.base.errors import InputError
from pdereg.base.parallel import from_root
from pdereg.cli import domains, settings
from pdereg.cli.sources import split_names
from pdereg.formulas.roles import Roles
from pdereg.geometry.regions import Regions
from pdereg.model import Model
from pdereg.tables.opening import TableFile


def roles_in(source: TableFile, options: Namespace) -> Roles:
    """The columns of the places and the times. Not collective."""
    coords = split_names(options.coords, "--coords", (2, 3))
    source.parts(coords or ["x", "y"])  # they tell the header
    if not (coords or source.has_shapes() or source.has(["x", "y"])):
        raise InputError(f"{source.path} has no columns x and y. Name the coordinates with --coords.")
    coords = coords or (["geometry"] if source.has_shapes() else ["x", "y"])
    return Roles(coords, "mean", split_names(options.time, "--time", (1,)), {})


def read_rows_of(
    source: TableFile, roles: Roles, columns: Sequence[str], text: Sequence[str] = ()
) -> pd.DataFrame:
    """The places, the times and the `columns`. Not collective."""
    wanted = [*roles.columns, *columns]
    return source.read(wanted, text=text, quantities=[name for name in wanted if name not in text])


def model_for(comm: MPI.Comm, where: Any, options: Namespace) -> Model:
    """On the domain that the options describe, or else around rank 0's places. Collective."""
    dim = comm.bcast(2 if where is None or isinstance(where, Regions) else where.coordinates.shape[1])
    coords = split_names(options.coords, "--coords", (2, 3)) or ["x", "y", "z"][:dim]
    pde = from_root(comm, lambda: settings.pde(options, coords))
    if options.domain is None:
        domain = domains.around(comm, where, options)
    else:
        domain = domains.from_file(comm, options.domain, coords, options)
    return Model(domain, pde, degree=options.degree, time=settings.time_model(options), solver=options.solver)
