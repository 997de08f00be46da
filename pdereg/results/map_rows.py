"""Rows for the places of a map, where no table gives the covariates. All of it is collective."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pdereg.base.errors import InputError
from pdereg.base.parallel import first_given, from_root, together
from pdereg.estimation.field_values import FieldValues, Sampler
from pdereg.inputs.rasters import sampled, split_rasters
from pdereg.inputs.reading import Inputs, read_inputs
from pdereg.inputs.sites import Sites, find_sites
from pdereg.inputs.typical import Holding
from pdereg.results.prediction import read_rows, rows_in_file
from pdereg.results.result import Result
from pdereg.results.typical import typical_of
from pdereg.tables.rasters.raster import Raster

CELLS_AT_ONCE = 500_000


class FieldRows:
    """Those of a field, which has no covariates. Nothing warns of places without an estimate."""

    held: Sequence[str] = ()
    has_detail = False
    note = ""

    def __init__(self, field: FieldValues, time_name: str = "time") -> None:
        self.field = field
        self.time_name = time_name

    @property
    def held_values(self) -> dict[str, Any]:
        return {}

    def at(self, points: Any, moment: float) -> tuple[Inputs, Sampler]:
        """For rank 0's points (n, d) of the mesh."""
        inputs = self._read(points if self.field.domain.comm.rank == 0 else None, moment, distributed=False)
        sites = find_sites(self.field.basis, inputs.rows, inputs.where)
        return inputs, self.field.sampler_at(sites.during(self.field.time, inputs.times))

    def at_dofs(self, moment: float) -> Iterator[tuple[Inputs, Sampler]]:
        """For each rank's own dofs, some at a time. They need not be located."""
        basis = self.field.basis
        for dofs in np.array_split(np.arange(basis.dofs.size), 1 + basis.dofs.sizes.max() // CELLS_AT_ONCE):
            inputs = self._read(basis.points[dofs], moment, distributed=True)
            ones = np.ones(len(dofs))
            identity = csr_array(
                (ones, basis.dofs.offset + dofs, np.arange(len(dofs) + 1)), (len(dofs), basis.dofs.count)
            )
            yield (
                inputs,
                self.field.sampler_at(Sites(identity, ones, ones > 0).during(self.field.time, inputs.times)),
            )

    def with_covariates(self, inputs: Inputs) -> Inputs:
        """Not collective."""
        return inputs

    def _read(self, points: Any, moment: float, distributed: bool) -> Inputs:
        field = self.field
        inputs = read_inputs(field.basis, points, distributed=distributed, clock=field.time.clock)
        with together(field.domain.comm):
            return self.with_covariates(
                replace(inputs, times=None if field.time.is_steady else np.full(inputs.rows.size, moment))
            )


class MapRows(FieldRows):
    """Those of a fit, whose offset is 0. Rank 0's `covariates` count.

    A covariate is a constant or a raster that is given, a raster that the fit remembers, a coordinate, or the time.

    Attributes:
        held: The covariates that are none of those, and so are held at their mean over the fitted rows.
        has_detail: Whether a covariate changes within the cells of the mesh.
    """

    def __init__(self, result: Result, covariates: Any = None, brought: Sequence[str] = ()) -> None:
        super().__init__(result.field, result.time_name)
        needed = [name for name in result.encoder.columns if name not in brought]
        self._constants, rasters = from_root(result.domain.comm, lambda: _given(result, covariates))
        self._rasters = {name: one for name, one in rasters.items() if name in needed}
        times = (
            [result.time_name] if result.roles is not None and result.time_name in result.roles.times else []
        )
        self._own = [name for name in (*(result.field.basis.geography.names or ()), *times) if name in needed]
        self.held = [name for name in needed if name not in (*self._constants, *self._rasters, *self._own)]
        self.has_detail = bool(self._rasters) or bool(set(self._own) - set(times))
        self._encoder = Holding(result.encoder, typical_of(result, self.held))
        self._new = [name for name in self.held if name in getattr(result.encoder, "only_groups", ())]
        averaged = [name for name in self.held if name not in self._new]
        parts = {
            "Held at the mean over the fitted rows"
            if self._encoder.typical.is_known
            else "Held at 0": averaged,
            "At a new level": self._new,
            "Given": [f"{name} = {value}" for name, value in self._constants.items()],
        }
        self.note = " ".join(f"{words}: {', '.join(names)}." for words, names in parts.items() if names)

    @property
    def held_values(self) -> dict[str, Any]:
        """Under names that say so, the mean of each that is held, or words where it has none."""
        encoder = self._encoder
        where = "its mean" if encoder.typical.is_known else "0"
        means = {name: mean for name, mean in encoder.typical.means.items() if name not in encoder.factors}
        return {
            f"{name} (held at {where})": means.get(name, "all its values")
            for name in self.held
            if name not in self._new
        } | {f"{name} (at a new level)": "new" for name in self._new}

    def with_covariates(self, inputs: Inputs, table: Any = None) -> Inputs:
        """`table` has this rank's rows of the columns that they have `brought`. Not collective."""
        import pandas as pd

        encoder = self._encoder
        if not (encoder.columns and inputs.rows.size):
            return inputs
        geography, clock = self.field.basis.geography, self.field.time.clock
        columns = (
            sampled(self._rasters, inputs.where, geography, inputs.times, clock, encoder.factors)
            | self._constants
        )
        if isinstance(inputs.where, np.ndarray) and set(self._own) - {self.time_name}:
            columns = (
                dict(zip(geography.names or (), geography.shown(inputs.where).T, strict=False)) | columns
            )
        if self.time_name in self._own and inputs.times is not None:
            columns = {
                self.time_name: clock.as_given(inputs.times.reshape(len(inputs.times), -1).mean(axis=1))
            } | columns
        columns |= {} if table is None else {name: table[name].array for name in table}
        covariates = encoder.encode(pd.DataFrame(columns, pd.RangeIndex(inputs.rows.size)))
        return replace(inputs, covariates=covariates, offset=np.full(inputs.rows.size, encoder.typical.shift))


def held_rows(result: Result, points: Any, times: Any, distributed: bool) -> Inputs:
    """A user's rows, which need bring no covariates. Those that they lack are known as on a map, or are held.

    Unless a table has their columns, the offset is 0 and a binomial's mean is a probability.
    """
    from pdereg.formulas.columns import as_frame, is_table

    comm = result.domain.comm
    table = None
    with together(comm):
        if points is not None and (comm.rank == 0 or distributed):
            points = rows_in_file(result, points, {}) if isinstance(points, str | os.PathLike) else points
            table = as_frame(points) if is_table(points) else None
    inputs = read_rows(result, points, None, whole=False, times=times, distributed=distributed)
    vectors = {
        name: one for name, one in (result.roles.vectors if result.roles else {}).items() if name != "weights"
    }
    names = [*result.encoder.columns, *(name for one in vectors.values() for name in one.columns)]
    names = (
        first_given(
            comm,
            table is not None,
            lambda: [name for name in dict.fromkeys(names) if name in (table if table is not None else ())],
        )
        or []
    )
    table = inputs.sharing.take(None if table is None else table[names]) if names else None
    rows = MapRows(result, brought=names)
    with together(comm):
        found: dict[str, Any] = {
            name: one.numbers(table, f"the {name}")
            for name, one in vectors.items()
            if names and set(one.columns) <= set(names)
        }
        return replace(rows.with_covariates(inputs, table), **found)


def _given(result: Result, covariates: Any) -> tuple[dict[str, Any], dict[str, Raster]]:
    """The constants and the rasters. Not collective."""
    needed = result.encoder.columns
    constants, rasters = split_rasters(covariates, result.field.basis.geography.names)
    if constants is not None and not (
        isinstance(constants, Mapping) and all(map(np.isscalar, constants.values()))
    ):
        raise InputError("For a map, covariates must be a dict of rasters and of constants, by their names.")
    if len(rasters) == len(needed) == 1 and not isinstance(covariates, dict):
        rasters = dict(zip(needed, rasters.values(), strict=True))
    names = (
        list(covariates)
        if isinstance(covariates, dict)
        else []
        if set(rasters) & set(needed)
        else list(rasters)
    )
    if stray := [name for name in names if name not in needed]:
        raise InputError(f"covariates has {stray[0]!r}, but the fit's covariates are {needed}.")
    constants = dict(constants or {})
    rasters = {**result.rasters, **rasters}
    return constants, {name: one for name, one in rasters.items() if name in needed and name not in constants}
