"""The columns that maps and files show: an estimate, its standard error and its interval."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.estimation.field_values import Sampler
from pdereg.inputs.reading import Inputs
from pdereg.results.intervals import bounds_around
from pdereg.results.map_rows import FieldRows, MapRows
from pdereg.results.maps import Map, RowsMap
from pdereg.results.posterior import Posterior
from pdereg.results.prediction import linear_predictor
from pdereg.results.result import Result
from pdereg.stats.regression import LinearFit

_STEP = 1e-3  # of a standard error


@dataclass(frozen=True, eq=False)
class Estimates:
    """`kind`, `level`, `draws` and `seed` are as for `Fit.interval`. Without a `level` there are no errors."""

    result: Result
    kind: str = "confidence"
    level: float | None = 0.95
    draws: int | None = None
    seed: int = 0
    _kept: list[LinearFit] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        errors = [] if self.level is None else ["standard_error", "lower", "upper"]
        return ["f" if self.kind == "field" else "prediction", *errors]

    def at(self, inputs: Inputs, sampler: Sampler, announce: bool = False) -> Floats:
        """(n, len(names)) for this rank's rows. A prediction's standard error is on its own scale. Collective."""
        result = self.result
        whole = self.kind != "field"
        eta = linear_predictor(result, inputs, sampler, announce) if whole else result.field.values(sampler)

        def shown(values: Floats) -> Floats:
            return (
                result.family.mean(values) * (1.0 if inputs.trials is None else inputs.trials)
                if whole
                else values
            )

        if self.level is None:
            return shown(eta)[:, None]
        posterior = Posterior(result)
        errors = posterior.standard_errors(
            inputs, sampler, whole=whole, draws=self.draws, seed=self.seed, kept=self._kept
        )
        errors[np.isnan(eta)] = np.nan
        bounds = bounds_around(posterior, inputs, sampler, eta, errors, kind=self.kind, level=self.level)
        return np.column_stack([shown(eta), carried_errors(shown, eta, errors), bounds])

    def on_map(self, covariates: Any = None) -> Map:
        """Collective."""
        subject = "f" if self.kind == "field" else self.result.response or "the response"
        interval = f"{'prediction' if self.kind == 'prediction' else 'confidence'} interval of {subject}"
        ends = [f"{end} end of the {100 * (self.level or 0):.4g}% {interval}" for end in ("lower", "upper")]
        titles = dict(zip(self.names, [subject, f"standard error of {subject}", *ends], strict=False))
        if self.kind == "field":
            return RowsMap(FieldRows(self.result.field, self.result.time_name), titles, self.at)
        return RowsMap(MapRows(self.result, covariates), titles, self.at)


def carried_errors(mean: Callable[[Floats], Floats], eta: Floats, errors: Floats) -> Floats:
    """The standard errors of mean(η), which are |dμ/dη| times those of η."""
    with np.errstate(invalid="ignore"):
        spread = np.abs(mean(eta + _STEP * errors) - mean(eta - _STEP * errors)) / (2 * _STEP)
    return np.where(np.isinf(errors), np.inf, spread)
