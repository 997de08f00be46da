"""Writing maps in the format that a suffix names. Collective, with the arguments of rank 0."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from pdereg.base.errors import InputError
from pdereg.base.parallel import from_root, on_root
from pdereg.base.spelling import option
from pdereg.estimation.components import components_of
from pdereg.estimation.field_values import FieldValues
from pdereg.io.export.features import write_features
from pdereg.io.export.grids import write_grid
from pdereg.io.export.paraview import WRITERS, write_paraview
from pdereg.io.export.raster_files import write_raster
from pdereg.io.export.rasters import GridOptions, estimates_for, moments_of, on_grid
from pdereg.io.staging import require_writable
from pdereg.physics.learnt import LearntTerm
from pdereg.results.estimates import Estimates
from pdereg.results.maps import FieldsMap, Joined, Map
from pdereg.results.result import Result
from pdereg.tables.rasters.files import TIFF_SUFFIXES

_TABLES = (".csv", ".tsv", ".parquet")
_RASTERS = (*TIFF_SUFFIXES, ".nc")
_FEATURES = (".gpkg",)
FIT_SUFFIXES = (*WRITERS, *_TABLES, *_RASTERS, *_FEATURES)
_OF_ERRORS = ("kind", "level", "draws", "seed")
_OF_LATTICE = ("times", "grid", "resolution", "like", "depths", "crs")
_OF_FIELDS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(WRITERS, ("times",)),
    **dict.fromkeys((*_TABLES, *_RASTERS), _OF_LATTICE),
}


def write_fit(result: Result, path: Any, given: Mapping[str, Any]) -> None:
    """See `Fit.write`."""
    accepted = {
        suffix: (*names, "covariates", *_OF_ERRORS * (suffix in _RASTERS))
        for suffix, names in _OF_FIELDS.items()
    }
    target, options = _read(result.domain.comm, path, given, accepted | dict.fromkeys(_FEATURES, _OF_ERRORS))
    suffix = target.suffix.lower()
    if suffix in _FEATURES:
        write_features(target, estimates_for(result, options))
        return
    estimates = estimates_for(result, options) if suffix in _RASTERS else Estimates(result, level=None)
    shown = estimates.on_map(given.get("covariates"))
    if suffix in _TABLES:
        shown = Joined(FieldsMap({"f": result.field}), shown)
    elif suffix in WRITERS:
        shown = Joined(shown, FieldsMap({"f": result.field, "g": result.misfit} | _separate_fields(result)))
    _write(shown, target, options)


def write_map(shown: Map, path: Any, given: Mapping[str, Any], with_areas: bool = False) -> None:
    """See `Field.write`. `with_areas` is as for `on_grid`."""
    _write(shown, *_read(shown.field.domain.comm, path, given, _OF_FIELDS), with_areas)


def _write(shown: Map, target: Path, options: GridOptions, with_areas: bool = False) -> None:
    comm = shown.field.domain.comm
    if target.suffix.lower() in _RASTERS:
        grid = on_grid(shown, options, with_areas)
        on_root(comm, lambda: write_raster(target, grid))
    elif target.suffix.lower() in _TABLES:
        write_grid(target, shown, options)
    else:
        write_paraview(target, shown, moments_of(shown.field, options))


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
        if stray := [name for name in given if name not in accepted[suffix]]:
            raise InputError(
                f"{option(stray[0])} does not go with {path}, which takes {', '.join(accepted[suffix])}."
            )
        require_writable(path)  # said before the solves
        return Path(path).expanduser()

    target = from_root(comm, checked)
    renamed = {
        "cells" if name == "grid" else name: value for name, value in given.items() if name != "covariates"
    }
    return target, GridOptions(**renamed) if comm.rank == 0 else GridOptions()
