"""The fields that users hold: one at a time, or many random ones."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pdereg.base.agreement import agreed
from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import from_root, together
from pdereg.estimation.field_values import FieldValues
from pdereg.inputs.reading import Inputs
from pdereg.results.draws import Drawn
from pdereg.results.estimates import Estimates
from pdereg.results.map_rows import held_rows
from pdereg.results.maps import FieldsMap, Joined
from pdereg.results.posterior import monte_carlo_error
from pdereg.results.prediction import mean_at, read_rows
from pdereg.results.result import Result


class Field(FieldValues):
    """A field in space, or in space and time: call it on points. Its methods are collective."""

    def plot(self, path: Any = None, **options: Any) -> Any:
        """Draw the field, as `Fit.plot` does: a matplotlib Figure on rank 0, and None on the other ranks."""
        from pdereg.plotting.pictures import plot_panels

        return plot_panels(FieldsMap({"": self}), "", "f", path, options)

    def write(self, path: Any, *, times: Any = None, grid: Any = None, **options: Any) -> None:
        """Write the field under the name f, as `Fit.write` does."""
        from pdereg.io.export.writing import write_map

        write_map(FieldsMap({"f": self}), path, {"times": times, "grid": grid, **options})


def as_field(values: FieldValues) -> Field:
    return Field(values.basis, values.time, values.coefficients.copy(), values.unseen)


@dataclass(frozen=True, eq=False, kw_only=True)
class FieldOfFit(Field):
    """f, whose pictures and files show the prediction that goes with it. They take `covariates`, as the fit's do."""

    _result: Result
    _moment: float | None = None

    @classmethod
    def of(cls, result: Result) -> Self:
        field = result.field
        return cls(field.basis, field.time, field.coefficients.copy(), field.unseen, _result=result)

    def at(self, time: Any) -> Self:
        moment = from_root(self.domain.comm, lambda: self.time.read_moment(time))
        return replace(super().at(time), _moment=moment)

    def plot(self, path: Any = None, **options: Any) -> Any:
        from pdereg.plotting.pictures import plot_without_data

        return plot_without_data(self._result, self._moment, path, options)

    def write(self, path: Any, *, times: Any = None, grid: Any = None, **options: Any) -> None:
        from pdereg.io.export.writing import write_map

        prediction = Estimates(self._result, level=None).on_map(options.pop("covariates", None))
        shown = Joined(prediction, FieldsMap({"f": self._result.field}), moment=self._moment)
        write_map(shown, path, {"times": times, "grid": grid, **options})


class Draw(FieldOfFit):
    """One random map of the mean response. `field` gives its f alone."""

    def __call__(self, points: Any, times: Any = None, *, distributed: bool = False) -> Floats:
        """(n,). The covariates that `points` does not bring are held at their means."""
        if self._moment is not None:
            times = self._result.field.time.clock.as_given(np.array([self._moment]))[0]
        return mean_at(self._result, held_rows(self._result, points, times, distributed))


class Draws:
    """Random maps around the estimate. The methods are collective.

    Attributes:
        beta: (count, q), drawn jointly with the fields. Those hold the error of any intercept, which stays as it is.
    """

    def __init__(self, drawn: Drawn) -> None:
        """Not for users: see `Fit.draws`."""
        self._drawn = drawn
        self._result = drawn.result
        self.beta: Floats = drawn.result.beta + drawn.beta

    def __len__(self) -> int:
        return self._drawn.count

    def __repr__(self) -> str:
        return f"<Draws: {len(self):,} fields>"

    def __getitem__(self, index: int) -> Draw:
        """One draw of the mean response, in its own units: call it on points, plot it or write it."""
        return Draw.of(self._drawn.one(index))

    @property
    def monte_carlo_error(self) -> float:
        """The relative standard deviation of `standard_error`, 1/√(2·count)."""
        return monte_carlo_error(len(self))

    def exceedance(
        self, threshold: float, points: Any, times: Any = None, *, distributed: bool = False
    ) -> Floats:
        """The probability (n,) that the mean response exceeds `threshold`, which is in the response's units.

        The covariates that `points` does not bring are held at their means. A probability p has the Monte Carlo
        error √(p(1 − p)/count).
        """
        comm = self._result.domain.comm
        with together(comm):
            if np.ndim(threshold) or np.asarray(threshold).dtype.kind not in "iuf" or np.isnan(threshold):
                raise InputError(f"threshold must be one number, but is {threshold!r}.")
        agreed(comm, threshold=None if distributed else threshold)
        inputs = held_rows(self._result, points, times, distributed)
        return inputs.sharing.give(self._drawn.exceedance(threshold, inputs))

    def field(self, points: Any, times: Any = None, *, distributed: bool = False) -> Floats:
        """The draws of f alone at points or over regions, (n, count)."""
        inputs = self._rows(points, times, distributed)
        sampler = self._result.field.sampler(inputs)
        changes = np.hstack([change for _, change in self._drawn.changes(inputs, sampler, whole=False)])
        return inputs.sharing.give(self._result.field.values(sampler)[:, None] + changes)

    def standard_error(self, points: Any, times: Any = None, *, distributed: bool = False) -> Floats:
        """The standard error (n,) of f with any intercept. It estimates that of `Fit.standard_error`."""
        inputs = self._rows(points, times, distributed)
        return inputs.sharing.give(
            self._drawn.errors(inputs, self._result.field.sampler(inputs), whole=False)
        )

    def standard_error_map(self) -> Field:
        """The same at every node, as a field. With time it is that at the knots, taken linearly."""
        return as_field(self._drawn.error_map())

    def _rows(self, points: Any, times: Any, distributed: bool) -> Inputs:
        return read_rows(self._result, points, None, whole=False, times=times, distributed=distributed)
