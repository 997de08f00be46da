"""Writing fits and fields in the format that a suffix names. Collective, with the arguments of rank 0."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import from_root, on_root
from pdereg.base.spelling import option
from pdereg.estimation.components import components_of
from pdereg.estimation.field_values import FieldValues
from pdereg.io.export.features import write_features
from pdereg.io.export.grids import Predicted, write_grid
from pdereg.io.export.paraview import WRITERS, ByName, write_paraview
from pdereg.io.export.raster_files import write_raster
from pdereg.io.export.rasters import (
    GridOptions,
    estimates_for,
    fields_on_grid,
    fit_on_grid,
    moments_of,
    quantiles_on_grid,
)
from pdereg.io.sidecars import write_sidecar
from pdereg.physics.learnt import LearntTerm
from pdereg.results.map_rows import MapRows
from pdereg.results.quantile_maps import QuantileRows, has_only_fields, named_fields, names_of
from pdereg.results.result import Result
from pdereg.tables.rasters import TIFF_SUFFIXES

_TABLES = (".csv", ".tsv", ".parquet")
_RASTERS = (*TIFF_SUFFIXES, ".nc")
_FEATURES = (".gpkg",)
FIT_SUFFIXES = (*WRITERS, *_TABLES, *_RASTERS, *_FEATURES)
_OF_ERRORS = ("kind", "level", "draws", "seed")
_OF_LATTICE = ("times", "grid", "resolution", "like", "depths", "crs")
_OF_FIELDS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(WRITERS, ("times",)),
    **dict.fromkeys(_TABLES, ("times", "grid")),
    **dict.fromkeys(_RASTERS, _OF_LATTICE),
}
_WITH_COVARIATES = _OF_FIELDS | {
    suffix: (*_OF_FIELDS[suffix], "covariates") for suffix in (*_TABLES, *_RASTERS)
}


def write_fit(result: Result, path: Any, given: Mapping[str, Any]) -> None:
    """See `Fit.write`."""
    by_suffix = _WITH_COVARIATES | dict.fromkeys(_RASTERS, (*_OF_LATTICE, "covariates", *_OF_ERRORS))
    comm = result.domain.comm
    target, options = _read(comm, path, given, by_suffix | dict.fromkeys(_FEATURES, _OF_ERRORS))
    suffix = target.suffix.lower()
    if suffix in _RASTERS:
        grid = fit_on_grid(result, options)
        on_root(comm, lambda: write_raster(target, grid))
    elif suffix in _FEATURES:
        write_features(target, estimates_for(result, options))
    elif suffix in _TABLES:
        rows = MapRows(result, options.covariates)

        def predicted(points: Floats, moment: float) -> dict[str, Floats]:
            return {"prediction": rows.prediction(points, moment)}

        _write_table(
            target, {"f": result.field}, options, predicted if rows.is_complete() else None, result.time_name
        )
    else:
        _write_mesh(target, {"f": result.field, "g": result.misfit} | _separate_fields(result), options)


def write_fields(fields: ByName, path: Any, given: Mapping[str, Any]) -> None:
    """See `Field.write`. They share their bases."""
    field = next(iter(fields.values()))
    target, options = _read(field.domain.comm, path, given, _OF_FIELDS)
    _write_fields(target, fields, options)


def write_quantiles(results: list[Result], path: Any, given: Mapping[str, Any]) -> None:
    """See `Quantiles.write`."""
    first = results[0]
    accepted = _OF_FIELDS if has_only_fields(results) else _WITH_COVARIATES
    target, options = _read(first.domain.comm, path, given, accepted)
    suffix = target.suffix.lower()
    if suffix in _RASTERS:
        grid = quantiles_on_grid(results, options)
        on_root(first.domain.comm, lambda: write_raster(target, grid))
        return
    rows = QuantileRows(results, options.covariates)

    def predicted(points: Floats, moment: float) -> dict[str, Floats]:
        return dict(zip(names_of(results), rows.predictions(points, moment).T, strict=True))

    if suffix in WRITERS or has_only_fields(results) or not rows.first.is_complete():
        _write_fields(target, named_fields(results), options)
    else:
        _write_table(target, named_fields(results), options, predicted, first.time_name)


def _write_fields(target: Path, fields: ByName, options: GridOptions) -> None:
    if target.suffix.lower() in _RASTERS:
        grid = fields_on_grid(fields, options)
        on_root(next(iter(fields.values())).domain.comm, lambda: write_raster(target, grid))
    elif target.suffix.lower() in _TABLES:
        _write_table(target, fields, options, None, "time")
    else:
        _write_mesh(target, fields, options)


def _separate_fields(result: Result) -> dict[str, FieldValues]:
    """Under names such as field_2 and field_by_a, since HDF5 and XML give other characters a meaning."""
    fields = {}
    for term in result.terms:
        if isinstance(term.estimate, FieldValues) and term.name != "field":
            name = re.sub(r"\W+", "_", term.name).strip("_")
            while name in fields:
                name += "_"
            fields[name] = term.estimate
    for name, value in result.parameters.items():
        if isinstance(value, LearntTerm):
            fields |= components_of(value, name, result.field.basis)
    return fields


def _write_table(
    path: Path, fields: ByName, options: GridOptions, predicted: Predicted | None, time_name: str
) -> None:
    field = next(iter(fields.values()))
    write_grid(
        path, fields, moments_of(field, options), field.domain.comm.bcast(options.cells), predicted, time_name
    )


def _write_mesh(path: Path, fields: ByName, options: GridOptions) -> None:
    field = next(iter(fields.values()))
    write_paraview(path, fields, moments_of(field, options))
    on_root(field.domain.comm, lambda: write_sidecar(path, field.basis.geography.crs))


def _read(
    comm: MPI.Comm, path: Any, given: Mapping[str, Any], accepted: Mapping[str, Sequence[str]]
) -> tuple[Path, GridOptions]:
    """`accepted` has the options that go with each suffix. Only rank 0's options hold what was given."""
    given = {name: value for name, value in given.items() if value is not None or name == "level"}

    def checked() -> Path:
        suffix = Path(path).suffix.lower() if isinstance(path, str | os.PathLike) else ""
        if suffix not in accepted:
            raise InputError(
                f"Cannot write {path}: path must end in {', '.join(WRITERS)} for ParaView, "
                f"or in {', '.join(one for one in accepted if one not in WRITERS)} for a grid or a GIS."
            )
        if "grid" in given and suffix in WRITERS:
            raise InputError(
                f"grid={given['grid']!r} is for tables, but {path} holds the mesh itself. Leave it out."
            )
        if stray := [name for name in given if name not in accepted[suffix]]:
            raise InputError(
                f"{option(stray[0])} does not go with {path}, which takes {', '.join(accepted[suffix])}."
            )
        if suffix in _RASTERS and not Path(path).expanduser().parent.is_dir():  # said before the solves
            raise InputError(f"Cannot write {path}: there is no such folder. Name one that exists.")
        return Path(path).expanduser()

    target = from_root(comm, checked)
    renamed = {"cells" if name == "grid" else name: value for name, value in given.items()}
    return target, GridOptions(**renamed) if comm.rank == 0 else GridOptions()
