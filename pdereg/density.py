"""The density that users hold."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from pdereg.base.agreement import agreed
from pdereg.base.arrays import Floats
from pdereg.base.errors import checked_level, one_of
from pdereg.coefficient import coefficients_among
from pdereg.domain import Domain
from pdereg.keeping import Kept
from pdereg.models.density import DensityEstimate
from pdereg.models.density_values import DensityAt
from pdereg.named_fields import NamedFields
from pdereg.results.beta_tests import beta_test
from pdereg.results.maps import Map
from pdereg.results.summary import (
    Line,
    brief,
    edf_line,
    in_figures,
    report,
    sections_of,
    setting_lines,
    unknown_lines,
)
from pdereg.stats.inference.hypotheses import BetaTest


class Density(Kept[DensityEstimate], NamedFields):
    """What `Model.density` returns. Its methods are collective.

    They take points, and `times` if the model has time. Over `Regions` they give the mean, or for
    `Regions(kind="integral")` the probability and the expected number of events. Values outside the domain are NaN,
    with a warning. Grids and files hold `log_density`, `density` and `intensity`.

    Attributes:
        n, total: The number of events, and the sum of their weights.
        lam, criterion: λ, or (λ_S, λ_T) with time, and how it was chosen.
        beta, names: The covariates' effects on the log-density.
        parameters: The estimate of each unknown term of the PDE.
        cluster_size: How many events count as one for λ and the intervals, because places repeat.
    """

    _is_per_area = True

    def __init__(self, estimate: DensityEstimate) -> None:
        """Not for users: it comes from a `Model`, or from `pdereg.load`."""
        self._estimate = estimate
        result = estimate.result
        self.domain = cast(Domain, result.domain)
        self.n = estimate.count
        self.total = estimate.total
        self.lam = estimate.lam
        self.criterion = result.criterion
        self.beta = result.beta.copy()
        self.names = result.names
        self.parameters = coefficients_among(result.parameters, result.field.basis)
        self.cluster_size = estimate.cluster_size
        self.solver = result.solver

    @property
    def edf(self) -> float:
        """The effective degrees of freedom, tr (H + 2λP)⁻¹H."""
        return self._estimate.result.edf

    def log_density(self, points: Any, times: Any = None, *, distributed: bool = False) -> Floats:
        """(n,). It is −∞ on a separate part of the domain that had no events."""
        at = DensityAt(self._estimate, points, times, distributed)
        return at.inputs.sharing.give(at.logs)

    def density(self, points: Any, times: Any = None, *, distributed: bool = False) -> Floats:
        """(n,) per unit of length, area or volume, and of time. It integrates to 1."""
        return np.exp(self.log_density(points, times, distributed=distributed))

    def intensity(self, points: Any, times: Any = None, *, distributed: bool = False) -> Floats:
        """(n,) `total` times the density: the expected number of events in each unit."""
        return self.total * self.density(points, times, distributed=distributed)

    def standard_error(
        self,
        points: Any,
        times: Any = None,
        *,
        draws: int | None = None,
        seed: int = 0,
        distributed: bool = False,
    ) -> Floats:
        """(n,) that of the log-density. `draws` and `seed` are as for `Fit.standard_error`."""
        agreed(self.domain.comm, draws=draws, seed=seed)
        at = DensityAt(self._estimate, points, times, distributed)
        return at.inputs.sharing.give(at.errors(of_intensity=False, draws=draws, seed=seed))

    def interval(
        self,
        points: Any,
        times: Any = None,
        *,
        kind: str = "density",
        level: float = 0.95,
        draws: int | None = None,
        seed: int = 0,
        distributed: bool = False,
    ) -> Floats:
        """Pointwise intervals (n, 2) for the "density", the "intensity" or the "log_density"."""
        agreed(self.domain.comm, kind=kind, level=level, draws=draws, seed=seed)
        one_of("kind", kind, ("density", "intensity", "log_density"))
        checked_level(level)
        at = DensityAt(self._estimate, points, times, distributed)
        bounds = at.log_bounds(at.errors(of_intensity=kind == "intensity", draws=draws, seed=seed), level)
        if kind != "log_density":
            bounds = np.exp(np.minimum(bounds, 600.0)) * (self.total if kind == "intensity" else 1.0)
        return at.inputs.sharing.give(bounds)

    def test(self, *, null: Any = 0.0, which: Any = None, level: float = 0.95) -> BetaTest:
        """Test the covariates, as `Fit.test` does by default."""
        agreed(self.domain.comm, null=null, which=which, level=level)
        result = self._estimate.result
        return beta_test(result, result.usual_test, null=null, which=which, level=level)

    def summary(self) -> str:
        """The model, its figures, what was estimated and a table of β, as text."""
        result = replace(self._estimate.result, lam=self.lam)
        facts = [*self._facts(), edf_line(result), *unknown_lines(result)]
        return report(
            "Density estimation with PDE regularisation", facts, sections_of(result, with_weights=False)
        )

    def plot(self, path: Any = None, *, kind: str = "intensity", **options: Any) -> Any:
        """Draw the "intensity", the "density" or the "log_density", with the events unless `data=False`.

        The other options and the result are those of `Field.plot`.
        """
        from pdereg.plotting.pictures import plot_density

        return plot_density(self._estimate, path, kind, options)

    def __repr__(self) -> str:
        return f"<Density: {self.n:,} events, λ = {self.lam}>"

    def _repr_html_(self) -> str:
        return brief("Density", self._facts())

    def _on_map(self) -> Map:
        return self._estimate.on_map()

    def _facts(self) -> list[Line]:
        events = f"{self.n:,}"
        if self.total != self.n:
            events += f", of total weight {self.total:.6g}"
        if abs(self.cluster_size - 1) > 0.005:
            events += f"; {self.cluster_size:.3g} count as one"
        how = "given" if self.criterion == "given" else f"by {self.criterion.upper()}"
        return [
            ("Events", events),
            *setting_lines(self._estimate.result),
            ("λ", f"{in_figures(self.lam)}, {how}"),
        ]
