"""Random fields from a fit's distribution, for maps of uncertainty."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.estimation.field_values import Field
from pdereg.inputs.reading import read_inputs

_ENTRIES_AT_ONCE = 4_000_000


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws of f and β around their estimates. The methods are collective.

    Attributes:
        beta: (count, q), drawn jointly with the fields.
    """

    _centre: Field
    _deviations: Floats
    beta: Floats

    def __len__(self) -> int:
        return len(self.beta)

    def __getitem__(self, index: int) -> Field:
        """One draw, as a field."""
        coefficients = self._centre.coefficients
        return replace(
            self._centre, coefficients=coefficients + self._deviations[:, index].reshape(coefficients.shape)
        )

    @property
    def monte_carlo_error(self) -> float:
        """The relative standard deviation of `standard_error`, 1/√(2·count)."""
        return float(1 / np.sqrt(2 * len(self)))

    def field(self, points: Any, times: Any = None, *, distributed: bool = False) -> Floats:
        """The draws of f at points or over regions, (n, count)."""
        return self._reduce(points, times, distributed, lambda centre, change: centre + change, np.hstack)

    def standard_error(self, points: Any, times: Any = None, *, distributed: bool = False) -> Floats:
        """The standard error of f, (n,)."""
        squares = self._reduce(points, times, distributed, lambda _, change: np.sum(change**2, axis=1), sum)
        return np.sqrt(squares / len(self))

    def exceedance(
        self, threshold: float, points: Any, times: Any = None, *, distributed: bool = False
    ) -> Floats:
        """The probability (n,) that f exceeds `threshold`; a value p has the Monte Carlo error √(p(1 − p)/count)."""

        def above(centre: Floats, change: Floats) -> Floats:
            return np.sum(centre + change > threshold, axis=1) / len(self)

        return self._reduce(points, times, distributed, above, sum)

    def standard_error_map(self) -> Field:
        """The standard error at every node, as a field. With time it is that at the knots, taken linearly."""
        centre = self._centre
        time = (
            centre.time
            if centre.time.kind == "none"
            else replace(centre.time, kind="parabolic", periodic=False)
        )
        draws = self._deviations.reshape(len(centre.coefficients), centre.time.size, len(self))
        if time.kind != "none":
            draws = centre.time.rows(time.knots).toarray() @ draws
        return Field(
            centre.basis, time, np.sqrt(np.einsum("ijk,ijk->ij", draws, draws) / len(self)), centre.unseen
        )

    def _reduce(
        self, points: Any, times: Any, distributed: bool, each: Callable[[Floats, Floats], Floats], join: Any
    ) -> Floats:
        """Apply `each` to the estimate (n, 1) and a few deviations (n, k) at a time, and `join` the results."""
        field = self._centre
        inputs = read_inputs(
            field.domain, points, distributed=distributed, clock=field.time.clock, times=times
        )
        sampler = field.sampler(inputs)
        centre, width = field.values(sampler)[:, None], max(1, _ENTRIES_AT_ONCE // max(inputs.rows.count, 1))
        starts = range(0, len(self), width)
        parts = (
            each(centre, sampler.observer @ self._deviations[:, start : start + width]) for start in starts
        )
        return inputs.sharing.give(sampler.masked(join(list(parts) if join is np.hstack else parts)))
