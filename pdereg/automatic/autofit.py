"""One call from a table to a map."""

from collections.abc import Sequence
from dataclasses import replace
from inspect import signature
from os import PathLike
from typing import Any

import numpy as np
from mpi4py import MPI

from pdereg.automatic.meshes import Meshes
from pdereg.automatic.trials import Trials
from pdereg.automatic.wording import written_model
from pdereg.base import progress
from pdereg.base.agreement import agreed
from pdereg.base.errors import InputError
from pdereg.base.parallel import anywhere, together
from pdereg.base.spelling import option
from pdereg.domain import Domain
from pdereg.fit import Fit
from pdereg.model import Model, as_start
from pdereg.stats.families.names import make_family

_OF_MODEL = ("degree", "link", "quantile", "time", "solver", "petsc_options")
_CHOSEN = ("pde", "lam", "rho", "cascade_rho")


def autofit(
    table: Any,
    formula: str,
    coords: str | Sequence[str] | None = None,
    *,
    domain: Domain | None = None,
    family: str = "gaussian",
    crs: Any = None,
    **options: Any,
) -> Fit:
    """Fit `formula` to `table` with the mesh and the model that the data support. Collective.

    The field is Matérn's, with an estimated range. Anisotropy, and a second scale or a tension, are added where
    the likelihood supports them, and spatial cross-validation checks that where the rows are clustered. The
    summary gives the `Model` that was chosen.

    Args:
        table, formula, coords: As for `Model.fit_table`.
        domain: Used as it is. The default is `Domain.graded` around the rows.
        crs: As for `Domain.graded`. Degrees get a local projection, or the globe if none suits them.
        options: Those of `Model` and of `Model.fit_table`, but for the PDE and λ; and `comm` without a domain.
            With `start=`, the kind of model is that of the earlier fit, and no other is tried.
    """
    comm = _communicator(domain, options)
    for name in _CHOSEN:
        if anywhere(comm, name in options):
            raise InputError(
                f"{option(name)} is what an automatic fit chooses. Leave it out, or write a Model."
            )
    known = {*_OF_MODEL, *signature(Model.fit).parameters, "regions", "context"} - {
        "self",
        "where",
        "z",
        *_CHOSEN,
    }
    with together(comm):
        if unknown := [name for name in options if name not in known]:
            raise InputError(
                f"autofit has no option {unknown[0]!r}. It takes {', '.join(sorted(known - {'intercept'}))}."
            )
    of_model = {name: options.pop(name) for name in _OF_MODEL if name in options} | {"family": family}
    agreed(comm, coords=coords, distributed=options.get("distributed", False), **of_model)
    if np.iterable(of_model.get("quantile")):
        raise InputError(f"An automatic fit takes one {option('quantile')}. For a list, write a Model.")

    if domain is not None and anywhere(comm, crs is not None):
        raise InputError(
            f"A domain brings its own CRS. Make it with {option('crs')}, and leave that out here."
        )
    with together(comm):
        if isinstance(table, str | PathLike) and (comm.rank == 0 or options.get("distributed")):
            from pdereg.formulas.table_arguments import read_sources

            table = read_sources(table, formula, coords, options, options.get("context"))[0]

    options["start"] = as_start(comm, options.get("start"))
    with progress.showing(comm, "Meshing"):
        arguments = {"table": table, "formula": formula, "coords": coords, **options}
        meshes = Meshes(comm, domain, crs, arguments, of_model)
        of_model["degree"] = meshes.degree
        trials = Trials(meshes, of_model, arguments)
        with trials.call.keeping_checkpoint():
            verdict = trials.verdict()
            result, nodes = trials.final(verdict)
    recipe = verdict.best.about.recipe
    domains = meshes.written(nodes, len(recipe.pdes))
    written = written_model(result, domains, of_model | {"family": result.family.name})
    widened = ", overdispersion" * (result.family.name != make_family(family).name)
    return Fit(replace(result, chosen=f"{recipe}{widened}, chosen automatically:\n{written}"))


def _communicator(domain: Domain | None, options: dict[str, Any]) -> MPI.Comm:
    if domain is None:
        return options.pop("comm", MPI.COMM_WORLD)
    if not isinstance(domain, Domain):
        raise InputError(f"domain must be a Domain or None, but is a {type(domain).__name__}.")
    if "comm" in options:
        raise InputError("A domain brings its own communicator. Leave comm= out.")
    return domain.comm
