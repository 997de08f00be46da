"""`pdereg density`."""

from argparse import Namespace
from typing import Any

from mpi4py import MPI

from pdereg.base.parallel import on_root
from pdereg.cli import outputs, places, settings
from pdereg.cli.sources import open_rows

_FIGURES = ("n", "total", "cluster_size", "lam", "criterion", "edf", "names", "beta", "parameters", "solver")


def run(comm: MPI.Comm, options: Namespace) -> None:
    """Collective."""
    smoothing = settings.smoothing(options)
    on_root(comm, lambda: outputs.check_files(options, {}))
    rows = on_root(comm, lambda: _read(options)) or {"points": None}
    density = places.model_for(comm, rows["points"], options).density(
        **rows,
        covariates=settings.rasters(options) or None,
        outside=options.outside,
        seed=options.seed,
        **smoothing,
    )
    outputs.save_and_print(density, options, lambda: {name: getattr(density, name) for name in _FIGURES})
    outputs.write_and_plot(density, options)


def _read(options: Namespace) -> dict[str, Any]:
    source = open_rows(options.data, options)
    roles = places.roles_in(source, options)
    table = places.read_rows_of(source, roles, [options.weights] if options.weights else [])
    return {
        "points": roles.where(table),
        "weights": table[options.weights] if options.weights else None,
        "times": table[roles.times[0]] if roles.times else None,
    }
