"""The fields that users hold: one at a time, or many random ones."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdereg.base.agreement import agreed
from pdereg.base.arrays import Floats
from pdereg.estimation.field_values import FieldValues, Sampler
from pdereg.geometry.regions import Regions
from pdereg.inputs.reading import Inputs, read_inputs
from pdereg.results.draws import error_map, monte_carlo_error

_ENTRIES_AT_ONCE = 4_000_000


class Field(FieldValues):
    """A field in space, or in space and time: call it on points. Its methods are collective."""

    def plot(self, path: Any = None, **options: Any) -> Any:
        """Draw the field, as `Fit.plot` does: a matplotlib Figure on rank 0, and None on the other ranks."""
        from pdereg.plotting.pictures import plot_field

        return plot_field(self, path, options)

    def write(self, path: Any, *, times: Any = None, grid: Any = None, **options: Any) -> None:
        """Write the field under the name f, as `Fit.write` does."""
        from pdereg.io.export.writing import write_fields

        write_fields({"f": self}, path, {"times": times, "grid": grid, **options})


def as_field(values: FieldValues) -> Field:
    return Field(values.basis, values.time, values.coefficients, values.unseen)


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws of f and β around their estimates. The methods are collective.

    Attributes:
        beta: (count, q), drawn jointly with the fields.
    """

    _centre: FieldValues
    _deviations: Floats
    beta: Floats
    _unresolved: Floats | None = None

    def __len__(self) -> int:
        return len(self.beta)

    def __repr__(self) -> str:
        return f"<Draws: {len(self):,} fields>"

    def __getitem__(self, index: int) -> Field:
        """One draw, as a field."""
        centre = self._centre.coefficients
        drawn = centre + self._deviations[:, index].reshape(centre.shape)
        return as_field(replace(self._centre, coefficients=drawn))

    @property
    def monte_carlo_error(self) -> float:
        """The relative standard deviation of `standard_error`, 1/√(2·count)."""
        return monte_carlo_error(len(self))

    def field(self, points: Any, times: Any = None, *, distributed: bool = False) -> Floats:
        """The draws of f at points or over regions, (n, count)."""
        inputs, sampler = self._locate(points, times, distributed)
        drawn = self._centre.values(sampler)[:, None] + np.hstack(list(self._changes(inputs, sampler)))
        return inputs.sharing.give(drawn)

    def standard_error(self, points: Any, times: Any = None, *, distributed: bool = False) -> Floats:
        """The standard error of f, (n,). As in `Fit.standard_error`, it counts what the mesh cannot hold."""
        inputs, sampler = self._locate(points, times, distributed)
        squares = sum(np.sum(change**2, axis=1) for change in self._changes(inputs, sampler))
        variances = squares / len(self)
        if self._unresolved is not None and not isinstance(inputs.where, Regions):
            variances += np.maximum(sampler.observer @ self._unresolved[:, None], 0.0)[:, 0]
        return inputs.sharing.give(sampler.masked(np.sqrt(np.asarray(variances))))

    def exceedance(
        self, threshold: float, points: Any, times: Any = None, *, distributed: bool = False
    ) -> Floats:
        """The probability (n,) that f exceeds `threshold`; a value p has the Monte Carlo error √(p(1 − p)/count)."""
        inputs, sampler = self._locate(points, times, distributed)
        agreed(inputs.rows.comm, threshold=None if distributed else threshold)
        centre = self._centre.values(sampler)[:, None]
        above = np.zeros(len(centre))
        for change in self._changes(inputs, sampler):
            above += np.sum(centre + change > threshold, axis=1)
        return inputs.sharing.give(sampler.masked(above / len(self)))

    def standard_error_map(self) -> Field:
        """The standard error at every node, as a field. With time it is that at the knots, taken linearly."""
        return as_field(error_map(self._centre, self._deviations, self._unresolved))

    def _locate(self, points: Any, times: Any, distributed: bool) -> tuple[Inputs, Sampler]:
        field = self._centre
        inputs = read_inputs(
            field.basis, points, distributed=distributed, clock=field.time.clock, times=times
        )
        return inputs, field.sampler(inputs)

    def _changes(self, inputs: Inputs, sampler: Sampler) -> Iterator[Floats]:
        """The deviations at the rows, a few (n, k) at a time."""
        width = max(1, _ENTRIES_AT_ONCE // max(inputs.rows.count, 1))
        for first in range(0, len(self), width):
            yield sampler.observer @ self._deviations[:, first : first + width]
