"""One term of a fit, as users hold it."""

from copy import copy, deepcopy
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from pdereg.base.agreement import agreed
from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError, checked_level, positive_count
from pdereg.base.noise import checked_seed
from pdereg.effects.effect import Blocked
from pdereg.effects.grouped import Grouped
from pdereg.estimation.term_figures import TermFigures
from pdereg.results.block_effects import BlockEffect
from pdereg.results.field_effects import FieldEffect
from pdereg.results.maps import FieldsMap
from pdereg.results.result import Result
from pdereg.results.term_names import find_terms


class TermEffect:
    """What `Fit.effect` returns: a term on the link scale, with pointwise Bayesian intervals.

    Under MPI, use every member on all ranks. Rank 0's arguments count, and all ranks get the whole answer.

    The methods take `x`: values of a smooth's covariate, labels of levels, points or `Regions`, or a table. A
    varying coefficient is not multiplied by its covariate. A random effect of w > 1 columns gives w numbers for
    a label, and its part of the linear predictor for a row of a table.

    Attributes:
        name, lam: As the summary has them. A sum of several fields has no `lam`.
    """

    def __init__(self, result: Result, name: Any, level: float, draws: int | None, seed: int) -> None:
        """Not for users: see `Fit.effect`. Collective."""
        agreed(result.domain.comm, name=name, level=level, draws=draws, seed=seed)
        self._result = result
        self._level = checked_level(level)
        self._indices = indices = find_terms(result.terms, name)
        draws = None if draws is None else positive_count("draws", draws)
        term = result.terms[indices[0]]
        self._effect = term.effect
        self._source: BlockEffect | FieldEffect
        if isinstance(term.effect, Blocked):
            self._source = BlockEffect(result, indices[0], draws, checked_seed(seed))
        else:
            self._source = FieldEffect(result, indices, draws, checked_seed(seed))
        self.name = term.name if len(indices) == 1 else "field"
        self.lam = result.weights[indices[0]] if len(indices) == 1 else None

    @property
    def edf(self) -> float:
        """Its share of the fit's effective degrees of freedom."""
        return self._figures.edf

    @property
    def sd(self) -> float | Floats | None:
        """The prior standard deviation of a field with a reaction, or of a random effect; (w,) for w columns."""
        return self._figures.sd

    @property
    def range(self) -> float | Floats | None:
        """The distance at which a field's correlation is 0.14; (d,) along a tensor's axes, the major first."""
        return self._figures.range

    @property
    def correlation(self) -> Floats | None:
        """(w, w) between the columns of a random effect that has several."""
        return self._figures.correlation

    @property
    def x(self) -> Any:
        """A grid over a smooth's span, the labels of the levels, or the first mesh's nodes on the map."""
        return copy(self._source.x)

    @property
    def estimate(self) -> Floats:
        """At `x`. It has a second axis for the columns of a random effect, or for the knots in time."""
        return self._estimate.copy()

    @property
    def lower(self) -> Floats:
        return self._bounds(self.estimate, self._errors)[..., 0]

    @property
    def upper(self) -> Floats:
        return self._bounds(self.estimate, self._errors)[..., 1]

    def __call__(self, x: Any = None, times: Any = None) -> Floats:
        """The estimate (n,). It is 0 for a level that was not fitted."""
        return self._source.values(x, times)

    def standard_error(self, x: Any = None, times: Any = None) -> Floats:
        """(n,). A level that was not fitted has the term's standard deviation."""
        if self._result.domain.comm.bcast(x is None and times is None):
            return self._errors.copy()
        return self._source.errors(x, times)

    def interval(self, x: Any = None, times: Any = None) -> Floats:
        """(n, 2)."""
        return self._bounds(self(x, times), self.standard_error(x, times))

    def to_frame(self) -> Any:
        """A DataFrame of `x`, the estimate, its standard error and its bounds."""
        import pandas as pd

        source = self._source
        estimate = self.estimate
        repeats = estimate.size // len(estimate)
        x = np.repeat(self.x, repeats, axis=0)
        if isinstance(source, FieldEffect):
            columns = list(
                zip(source.field.basis.geography.column_names(source.field.domain.dim), x.T, strict=True)
            )
            if not (time := source.field.time).is_steady:
                columns.append(("time", time.clock.as_given(np.tile(time.knots, len(estimate)))))
        else:
            columns = [(source.effect.variable, x)]
            if isinstance(source.effect, Grouped) and repeats > 1:
                columns.append(("coefficient", np.tile(source.effect.columns, len(estimate))))
        columns.append(("estimate", estimate))
        if self._result.is_whole or not isinstance(source, FieldEffect):
            columns += [("standard_error", self._errors), ("lower", self.lower), ("upper", self.upper)]
        return pd.concat(
            [pd.Series(values.ravel() if values.ndim > 1 else values, name=name) for name, values in columns],
            axis=1,
        )

    def plot(self, path: Any = None, **options: Any) -> Any:
        """Draw a curve, the sorted levels or a map: a matplotlib Figure on rank 0, and None on the others.

        A map has the options of `Field.plot`, and the others have `title`, `label`, `limits` and `ax`.
        """
        from pdereg.plotting import pictures

        if isinstance(self._source, FieldEffect):
            label = "f" if self._effect is None else f"coefficient of {self._effect.variable}"
            return pictures.plot_field_term(self._result, self._source.field, self.name, label, path, options)
        return pictures.plot_block_term(self._result, self._source, self._level, path, options)

    def write(self, path: Any, *, times: Any = None, grid: Any = None, **options: Any) -> None:
        """Write a field or a varying coefficient under the name f, as `Field.write` does."""
        from pdereg.io.export.writing import write_map

        if not isinstance(self._source, FieldEffect):
            raise InputError(f"{self.name} is not a field. For a table of it, use to_frame().")
        write_map(FieldsMap({"f": self._source.field}), path, {"times": times, "grid": grid, **options})

    def __repr__(self) -> str:
        return f"<Effect: {self.name}>"

    @cached_property
    def _estimate(self) -> Floats:
        return self()

    @cached_property
    def _errors(self) -> Floats:
        return self._source.errors(None, None)

    @cached_property
    def _figures(self) -> TermFigures:
        parts = [self._result.source.term_figures[index] for index in self._indices]
        if len(parts) == 1:
            return deepcopy(parts[0])
        known = [part.sd for part in parts if part.sd is not None]
        sd = float(np.linalg.norm(np.array(known))) if len(known) == len(parts) else None
        return TermFigures(sum(part.edf for part in parts), sd)

    def _bounds(self, estimate: Floats, errors: Floats) -> Floats:
        return estimate[..., None] + np.multiply.outer(errors, [-1, 1]) * ndtri((1 + self._level) / 2)
