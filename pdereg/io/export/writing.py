"""Writing fits and fields in the format that a suffix names. Collective, with the arguments of rank 0."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import from_root
from pdereg.estimation.field_values import FieldValues
from pdereg.io.export.grids import write_grid
from pdereg.io.export.paraview import WRITERS, ByName, write_paraview
from pdereg.results.result import Result

_TABLES = (".csv", ".tsv", ".parquet")


def write_fit(result: Result, path: Any, times: Any, grid: Any) -> None:
    """See `Fit.write`."""
    # Covariates are not known on the grid, so a fit that has them predicts nothing there.
    has_covariates = result.encoder.names or result.effects
    response = None if has_covariates else lambda f: result.family.mean(f + result.intercept)
    _write({"f": result.field, "g": result.misfit} | _separate_fields(result), path, times, grid, response)


def write_field(field: FieldValues, path: Any, times: Any, grid: Any) -> None:
    """See `Field.write`."""
    _write({"f": field}, path, times, grid, None)


def _separate_fields(result: Result) -> dict[str, FieldValues]:
    """Under names such as field_2 and field_by_a, since HDF5 and XML give other characters a meaning."""
    fields = {}
    for term in result.terms:
        if isinstance(term.estimate, FieldValues) and term.name != "field":
            name = re.sub(r"\W+", "_", term.name).strip("_")
            while name in fields:
                name += "_"
            fields[name] = term.estimate
    return fields


def _write(
    fields: ByName, path: Any, times: Any, grid: Any, response: Callable[[Floats], Floats] | None
) -> None:
    field = fields["f"]

    def read() -> tuple[Path, Floats, Any]:
        target = _checked_path(path, grid)
        return target, field.time.knots if times is None else field.time.read_moments(times), grid

    target, moments, grid = from_root(field.domain.comm, read)
    if target.suffix.lower() in _TABLES:
        write_grid(target, field, moments, grid, response)
    else:
        write_paraview(target, fields, moments)


def _checked_path(path: Any, grid: Any) -> Path:
    suffix = Path(path).suffix.lower() if isinstance(path, str | os.PathLike) else None
    if suffix not in (*WRITERS, *_TABLES):
        raise InputError(
            f"Cannot write {path}: path must end in {', '.join(WRITERS)} for ParaView, "
            f"or in {', '.join(_TABLES)} for a grid."
        )
    if grid is not None and suffix not in _TABLES:
        raise InputError(f"grid={grid!r} is for tables, but {path} holds the mesh itself. Leave it out.")
    return Path(path).expanduser()
