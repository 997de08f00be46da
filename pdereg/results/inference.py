"""The part of a fit that says how sure it is. All of it is conditional on λ and on the PDE."""

from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.special import ndtri

from pdereg.base import progress
from pdereg.base.arrays import Floats, Integers, as_floats
from pdereg.base.errors import InputError, one_of, warn
from pdereg.estimation.estimate import Estimation
from pdereg.estimation.field_values import Sampler
from pdereg.field import Draws
from pdereg.inputs.reading import Inputs
from pdereg.results.crossvalidation import CrossValidation, cross_validate
from pdereg.results.prediction import Predictor
from pdereg.stats.inference import hypotheses, uncertainty
from pdereg.stats.inference.hypotheses import BetaTest
from pdereg.stats.pirls import fit_at
from pdereg.stats.search.joint import Tuned

_DEFAULT_DRAWS = 200
_MOST_COVARIANCE_ROWS = 5000


class Inference(Predictor):
    """Tests, intervals and validation. The methods, and the first use of a lazy figure, are collective."""

    _estimation: Estimation | None
    n: int

    @cached_property
    def edf(self) -> float:
        """The effective degrees of freedom, q + tr S."""
        return float(self._live("compute edf").tuned.with_edf().known_edf)

    @cached_property
    def sigma2(self) -> float:
        """The scale φ: Pearson's χ² over n − edf (RSS/(n − edf) if Gaussian), or 1 where the family fixes it."""
        if not self._family.free_scale:
            return 1.0
        state = self._live("compute sigma2").state
        return float(state.problem.rows.sum(state.pearson**2) / max(self.n - self.edf, 1e-9))

    @cached_property
    def beta_covariance(self) -> Floats:
        """(q, q), as the Wald test uses it."""
        state = self._live("compute a covariance").state
        return hypotheses.estimate_and_covariance(state, "wald", self.sigma2, self.edf)[1]

    def test(
        self,
        method: str = "wald",
        *,
        null: Any = 0.0,
        which: Any = None,
        contrasts: Any = None,
        level: float = 0.95,
        flips: int = 999,
        seed: int = 0,
        partial: bool = False,
        undersmooth: float = 1.0,
    ) -> BetaTest:
        """Test β = `null`, for each coefficient and jointly, and give confidence intervals.

        Args:
            method: "wald", "sandwich", "speckman", "sign-flip" or "eigen-sign-flip". A GLM has the first two.
            null: One value for all, or one for each coefficient or contrast that is tested.
            which: The names or positions of the coefficients to test; by default all.
            contrasts: A (k, q) matrix C, to test Cβ in their place. Not for the flip tests.
            flips, seed: How many random sign flips, and which.
            partial: For the flip tests: take the smooth part out of the covariate too, which damps the
                smoothing bias in the score.
            undersmooth: Test in a new fit whose λ is smaller by this factor: less bias, and less power.
        """
        one_of("method", method, hypotheses.VARIANCE_METHODS + hypotheses.FLIP_METHODS)
        _check_level(level)
        if not (isinstance(undersmooth, Real) and 1 <= float(undersmooth) < np.inf):
            raise InputError(
                f"undersmooth must be a factor of 1 or more, such as 10, but is {undersmooth!r}."
            )
        if not self.names:
            raise InputError("The fit has no covariates to test.")
        if method not in ("wald", "sandwich") and self.family != "gaussian":
            raise InputError(f"The {method} test is for the gaussian family. Use 'wald' or 'sandwich'.")
        if contrasts is not None and (which is not None or method in hypotheses.FLIP_METHODS):
            raise InputError("contrasts= goes with neither which= nor a flip test.")
        chosen = self._positions(which)
        matrix, names = np.eye(len(self.names))[chosen], [self.names[index] for index in chosen]
        if contrasts is not None:
            matrix = np.atleast_2d(as_floats(contrasts, "contrasts"))
            if matrix.shape[1:] != (len(self.names),) or not (
                np.isfinite(matrix).all() and matrix.any(axis=1).all()
            ):
                raise InputError(
                    f"contrasts must be finite, non-zero rows with one entry for each of {self.names}."
                )
            names = [f"contrast {row}" for row in range(len(matrix))]
        null = as_floats(null, "null")
        if null.shape not in ((), (len(names),)) or not np.isfinite(null).all():
            raise InputError(f"null must be one finite number, or one for each of {names}, but is {null}.")
        null = np.broadcast_to(null, len(names))

        if method in hypotheses.FLIP_METHODS:
            if method == "eigen-sign-flip":
                hypotheses.require_small(self._live(f"run the {method} test").state)
            flips = _count(flips, "flips")
            state = self._undersmoothed(method, undersmooth).state
            return hypotheses.flip_test(state, method, chosen, null, level, flips, seed, partial)
        if method == "wald" and undersmooth == 1:
            beta, covariance = self.beta, self.beta_covariance  # a loaded fit has these too
        else:
            tuned = self._undersmoothed(method, undersmooth)
            edf = self.edf if undersmooth == 1 or method != "sandwich" else tuned.with_edf().known_edf
            beta, covariance = hypotheses.estimate_and_covariance(tuned.state, method, self.sigma2, edf)
        return hypotheses.normal_test(
            method, names, matrix @ beta, matrix @ covariance @ matrix.T, null, level
        )

    def standard_error(
        self,
        points: Any,
        covariates: Any = None,
        *,
        times: Any = None,
        variance: str = "bayesian",
        draws: int | None = None,
        seed: int = 0,
        distributed: bool = False,
    ) -> Floats:
        """The standard error (n,) of f, or of xᵀβ + f if `covariates` are given, on the link scale.

        `variance` is "bayesian", which allows for the smoothing bias, or the papers' "sampling". It is exact
        if that is a small job. Otherwise, or if `draws` is given, it has the relative error 1/√(2·draws).
        """
        inputs = self._read(points, covariates, False, times=times, distributed=distributed)
        sampler = self._field.sampler(inputs)
        return inputs.sharing.give(
            self._errors(inputs, sampler, inputs.covariates is not None, variance, draws, seed)
        )

    def covariance(
        self, points: Any, covariates: Any = None, *, times: Any = None, variance: str = "bayesian"
    ) -> Floats:
        """The (n, n) covariance of what `standard_error` describes. It costs a solve for each point."""
        regression, bayesian = self._live("give covariances").state.regression, _is_bayesian(variance)
        inputs = self._read(points, covariates, False, times=times, distributed=False)
        if inputs.rows.count > _MOST_COVARIANCE_ROWS:
            raise InputError(
                f"covariance takes at most {_MOST_COVARIANCE_ROWS:,} points. For more, use draws()."
            )
        sampler = self._field.sampler(inputs)
        targets, valid = self._targets(inputs, sampler, inputs.covariates is not None)
        blocks = [block for _, block in uncertainty.covariance_columns(regression, targets, bayesian)]
        matrix = inputs.rows.gather(
            np.where(valid[:, None], np.hstack([np.zeros((len(valid), 0)), *blocks]), np.nan)
        )
        return self.sigma2 * (matrix + matrix.T) / 2

    def interval(
        self,
        points: Any,
        covariates: Any = None,
        *,
        kind: str = "confidence",
        level: float = 0.95,
        offset: Any = None,
        trials: Any = None,
        weights: Any = None,
        times: Any = None,
        variance: str = "bayesian",
        draws: int | None = None,
        seed: int = 0,
        distributed: bool = False,
    ) -> Floats:
        """Pointwise intervals (n, 2). The other arguments are those of `predict` and `standard_error`.

        `kind` is "confidence" for the mean response, "prediction" for a new observation with the given
        `weights`, or "field" for f alone on the link scale.
        """
        one_of("kind", kind, ("confidence", "prediction", "field"))
        _check_level(level)
        whole, vectors = kind != "field", {"offset": offset, "trials": trials}
        if kind == "prediction":
            vectors["weights"] = weights
        inputs = self._read(points, covariates, whole, times=times, distributed=distributed, **vectors)
        sampler = self._field.sampler(inputs)
        errors = self._errors(inputs, sampler, whole, variance, draws, seed)
        eta = self._linear(inputs, sampler) if whole else self._field.values(sampler)
        count = np.ones(len(eta)) if inputs.trials is None else inputs.trials
        if kind == "prediction":
            weight = sampler.precision if self._family.free_scale else np.ones(len(eta))
            if inputs.weights is not None:
                inputs.rows.refuse(
                    inputs.weights == 0, "weights is 0 in {rows}, so an observation there has no bound."
                )
                weight = weight * inputs.weights
            ends = uncertainty.predictive_interval(
                self._family, eta, errors, self.sigma2 / weight, count, level
            )
        else:
            ends = eta[:, None] + np.outer(errors, [-1, 1]) * ndtri((1 + level) / 2)
            ends = np.sort(self._family.mean(ends), axis=1) * count[:, None] if whole else ends
        return inputs.sharing.give(ends)

    def draws(self, count: int = 100, *, seed: int = 0, variance: str = "bayesian") -> Draws:
        """Random fields around the estimate, at one solve each. They do not depend on the number of ranks."""
        state, scale = self._live("draw fields").state, np.sqrt(self.sigma2)
        fields = np.empty((state.problem.smoother.coefficients.size, _count(count, "count")))
        gammas, start = np.empty((len(self.names), count)), 0
        with progress.showing(self.domain.comm, "Drawing fields"):
            for _, drawn in uncertainty.deviations(state.regression, count, seed, _is_bayesian(variance)):
                part, start = slice(start, start + len(drawn.gamma.T)), start + len(drawn.gamma.T)
                fields[:, part], gammas[:, part] = scale * drawn.fields.f, scale * drawn.gamma
        return Draws(self._field, fields, self.beta + (state.problem.design.to_beta @ gammas).T)

    def loo(self) -> Floats:
        """Leave-one-out residuals (n,) at the fitted λ and parameters, without refitting.

        A GLM's are one Newton step from the fit. Where edf is stochastic, so are the leverages used here.
        """
        estimation = self._live("leave rows out")
        state = estimation.state
        leverage, first = uncertainty.leverages(state), estimation.observations.inputs.rows.offset
        alone = leverage > 1 - 1e-11
        if listed := state.problem.rows.describe(alone, np.flatnonzero(estimation.observations.kept) + first):
            warn(
                f"The other rows say nothing about {listed} (an island or a level of its own). They are NaN."
            )
        odds = leverage / np.where(alone, np.nan, 1 - leverage)
        change = odds * state.score / state.regression.setting.weights
        return estimation.observations.aligned(state.problem.y - self._family.mean(state.eta - change))

    def cross_validate(
        self, folds: int = 10, *, groups: Any = None, seed: int = 0, reselect: bool = False
    ) -> CrossValidation:
        """Predict each fold from the others; rows with the same label in `groups` (n,) share a fold.

        λ and the unknown terms keep their fitted values, unless `reselect` chooses them anew in every fold.
        """
        with progress.showing(self.domain.comm, "Cross-validating"):
            return cross_validate(self._live("cross-validate"), folds, groups, seed, reselect)

    def _live(self, action: str) -> Estimation:
        if self._estimation is None:
            raise InputError(f"A loaded fit has no solver, so it cannot {action}. Fit the model again.")
        return self._estimation

    def _undersmoothed(self, method: str, factor: float) -> Tuned:
        tuned = self._live(f"run the {method} test" + " at another λ" * (factor != 1)).tuned
        if factor == 1:
            return tuned
        state = fit_at(tuned.state.problem, tuned.state.lam / factor, tuned.state.theta, tuned.state)
        if state.doubt:
            warn(state.doubt)
        return Tuned(state)

    def _positions(self, which: Any) -> Integers:
        if which is None:
            return np.arange(len(self.names))
        wanted: list[Any] = [which] if isinstance(which, str | Integral) else list(which)
        positions = [self.names.index(item) if item in self.names else item for item in wanted]
        if (
            not positions
            or len(set(positions)) < len(positions)
            or not set(positions) <= set(range(len(self.names)))
        ):
            raise InputError(
                f"which must hold distinct names or positions among {self.names}, but is {which!r}."
            )
        return np.array(positions, dtype=int)

    def _targets(self, inputs: Inputs, sampler: Sampler, whole: bool) -> tuple[uncertainty.Targets, Any]:
        """The targets, and which of them are known."""
        design = self._live("give standard errors or intervals").state.problem.design
        covariates = self._covariates(inputs) if whole else np.zeros((inputs.rows.size, len(self.names)))
        valid = sampler.valid & ~np.isnan(covariates).any(axis=1)
        return uncertainty.Targets(
            inputs.rows, sampler.observer, np.nan_to_num(covariates) @ design.to_beta
        ), valid

    def _errors(
        self, inputs: Inputs, sampler: Sampler, whole: bool, variance: str, draws: int | None, seed: int
    ) -> Floats:
        (targets, valid), bayesian = self._targets(inputs, sampler, whole), _is_bayesian(variance)
        estimation = self._live("give standard errors or intervals")
        state = estimation.state
        solves = uncertainty.exact_solves(state.regression, targets, bayesian)
        with progress.showing(self.domain.comm, "Standard errors"):
            if draws is None and (solves <= _DEFAULT_DRAWS or state.problem.affords(solves // 10)):
                variances = uncertainty.variances(state.regression, targets, bayesian)
            else:
                count = _DEFAULT_DRAWS if draws is None else _count(draws, "draws")
                if draws is None:
                    warn(
                        f"Exact standard errors would take {solves:,} solves, so they come from {count} draws, with a "
                        f"Monte Carlo error of {1 / np.sqrt(2 * count):.0%}. Pass draws= to choose that yourself."
                    )
                drawn = uncertainty.deviations(state.regression, count, seed, bayesian, targets.rows.count)
                squares = (np.sum(targets.of(estimate) ** 2, axis=1) for _, estimate in drawn)
                variances = sum(squares, np.zeros(len(valid))) / count
        unbounded = (np.abs(targets.observer @ estimation.smoother.undetermined_fields) > 1e-9).any(axis=1)
        return np.where(valid, np.where(unbounded, np.inf, np.sqrt(self.sigma2 * variances)), np.nan)


def _is_bayesian(variance: str) -> bool:
    return one_of("variance", variance, ("bayesian", "sampling")) == "bayesian"


def _check_level(level: float) -> None:
    if not (isinstance(level, float) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, such as 0.95, but is {level!r}.")


def _count(value: Any, name: str) -> int:
    if not isinstance(value, Integral) or value < 1:
        raise InputError(f"{name} must be a positive whole number, but is {value!r}.")
    return int(value)
