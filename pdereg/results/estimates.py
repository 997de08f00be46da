"""The columns that maps and files show: an estimate, its standard error and its interval."""

from dataclasses import dataclass, field

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.estimation.field_values import Sampler
from pdereg.inputs.reading import Inputs
from pdereg.results.intervals import bounds_around, standard_errors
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
        """(n, len(names)) for this rank's rows. Collective.

        A prediction's standard error is on the scale of the response too: |dμ/dη| times that of η.
        """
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
        errors = standard_errors(
            result,
            inputs,
            sampler,
            whole=whole,
            variance="bayesian",
            draws=self.draws,
            seed=self.seed,
            kept=self._kept,
        )
        errors[np.isnan(eta)] = np.nan
        bounds = bounds_around(
            result, inputs, sampler, eta, errors, kind=self.kind, level=self.level, variance="bayesian"
        )
        with np.errstate(invalid="ignore"):
            spread = np.abs(shown(eta + _STEP * errors) - shown(eta - _STEP * errors)) / (2 * _STEP)
        return np.column_stack([shown(eta), np.where(np.isinf(errors), np.inf, spread), bounds])
