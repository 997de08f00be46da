"""The figures of a fit, as users read them."""

from copy import deepcopy
from typing import cast

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.coefficient import Coefficient, coefficients_among
from pdereg.domain import Domain
from pdereg.physics.description import Anisotropy, Flow
from pdereg.results.result import Result
from pdereg.results.uncertainty import Uncertainty, uncertainty_of
from pdereg.stats.search.request import Curve


class FitFigures:
    """The attributes and the properties of a `Fit`.

    Attributes:
        names: One for each of `beta`.
        f, g: The field and its misfit Lf − u as DOLFINx functions; with time, one for each knot or step.
        df, quantile: The estimated degrees of freedom of the student family, and a quantile's level; or None.
        n: The number of rows fitted.
        lam: λ, or (λ_S, λ_T) with time, and after those the weight of each further term.
        criterion: How `lam` was chosen: "gcv", "reml", "cv" or "given".
        reason: Why `lam="auto"` raised λ or took another diffusion, or "".
        rho: λ in another form, with λ = ρn/((1 − ρ)|Ω|). None with time or several terms.
        deviance: The weighted deviance; for the gaussian family, the RSS.
        parameters: The estimate of each unknown, by name; for `Unknown(times=...)` it is the factor. One
            that is `varying` is a `Coefficient`.
        path: The cascade's candidates, with `lam="gcv"`.
        solver, iterations: The solver used, and the most iterations that it took for one solve at `lam`.
        probes: How many random probes estimate edf, or 0 if it is exact.
    """

    def __init__(self, result: Result) -> None:
        """Not for users: fits come from `Model.fit` and `pdereg.load`. Collective."""
        self._result = result
        self.domain = cast(Domain, result.domain)
        self.family = result.family.name
        self.link = result.family.link
        self.df: float | None = getattr(result.family, "df", None)
        self.quantile: float | None = getattr(result.family, "quantile", None)
        self.f = result.field.functions("f")
        self.g = result.misfit.functions("g")
        self.names = result.names
        self.n = result.n + result.copies
        self.lam = result.lam
        self.rho = result.rho
        self.criterion = result.criterion
        self.reason = result.reason
        self.deviance = result.deviance
        self.parameters = coefficients_among(result.parameters, result.field.basis)
        self.path = deepcopy(result.path)
        self.solver = result.solver
        self.iterations = result.iterations
        self.probes = result.probes

    @property
    def beta(self) -> Floats:
        """(q,) the coefficients, the intercept first if there is one."""
        return self._result.beta.copy()

    @property
    def fitted(self) -> Floats:
        """(rows,) the mean response, in the input's order, or NaN if left out. A binomial's is a proportion."""
        return self._result.fitted.copy()

    @property
    def residuals(self) -> Floats:
        """(rows,) the response less `fitted`."""
        return self._result.residuals.copy()

    @property
    def deviance_residuals(self) -> Floats:
        """(rows,) whose squares add up to the deviance."""
        return self._result.deviance_residuals.copy()

    @property
    def pearson_residuals(self) -> Floats:
        """(rows,) `residuals` over the family's standard deviation at a scale of 1."""
        return self._result.pearson_residuals.copy()

    @property
    def edf(self) -> float:
        """The effective degrees of freedom, q + tr S."""
        return self._result.edf

    @property
    def sigma2(self) -> float:
        """The scale φ: Pearson's χ² over n − edf (RSS/(n − edf) if Gaussian), or 1 where the family fixes it."""
        return self._result.sigma2

    @property
    def beta_covariance(self) -> Floats:
        """(q, q), as the Wald test uses it."""
        return self._result.beta_covariance.copy()

    @property
    def gcv(self) -> float:
        """n·deviance/(n − edf)²."""
        return self._result.gcv

    @property
    def dispersion(self) -> float:
        """`sigma2`; for the negative binomial, the α of its variance μ + αμ²."""
        return self._result.dispersion

    @property
    def loglik(self) -> float:
        """The log-likelihood at the fitted means, with all constants. A free scale is at its maximum for them."""
        return self._result.likelihood.loglik

    @property
    def aic(self) -> float:
        """−2·`loglik` + 2·`edf`, and 2 more for an estimated scale or α."""
        return self._result.aic

    @property
    def deviance_explained(self) -> float:
        """1 − `deviance` over that of one constant with the same offset and weights."""
        return self._result.deviance_explained

    @property
    def gcv_curve(self) -> Curve:
        """`.lam`, `.gcv` and `.edf`, over the list that was given or around the fitted λ.

        With time it is around λ_S, which λ_T follows in proportion for splines. So do the weights of further terms.
        """
        return deepcopy(self._result.gcv_curve)

    @property
    def anisotropy(self) -> Anisotropy:
        """The axes, ratio and angles of the estimated diffusion."""
        return Anisotropy.of(self._estimated("diffusion"))

    @property
    def flow(self) -> Flow:
        """The direction and speed of the estimated transport."""
        return Flow.of(self._estimated("transport"))

    def uncertainty(self, level: float = 0.95) -> Uncertainty:
        """By name, the `estimate`, `standard_error`, `lower` and `upper` of λ, the unknown terms and the ranges.

        They come from the curvature of the restricted likelihood. Collective.
        """
        return deepcopy(uncertainty_of(self._result, level))

    def _estimated(self, term: str) -> Floats:
        value = self.parameters.get(term, 0.0)
        if isinstance(value, Coefficient):
            if value.varies:
                raise InputError(
                    f"The {term} varies in space. Call fit.parameters[{term!r}] on points, or plot it."
                )
            value = value.typical
        if np.ndim(value) == 0:
            raise InputError(f"The {term} was not estimated as a whole. Use PDE({term}=Unknown()).")
        return value
