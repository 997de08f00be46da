"""The principal components that users hold."""

from typing import Any, cast

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.domain import Domain
from pdereg.estimation.field_values import FieldValues
from pdereg.field import Field, as_field
from pdereg.keeping import Kept
from pdereg.models.components import ComponentsEstimate
from pdereg.named_fields import NamedFields
from pdereg.results.maps import FieldsMap, Map
from pdereg.results.prediction import read_rows
from pdereg.results.summary import brief, in_figures, report, setting_lines, table_section


class PrincipalComponents(Kept[ComponentsEstimate], NamedFields):
    """What `Model.pca` returns: each subject's field is `mean` + Σ score × loading. Its methods are collective.

    A loading has ∫f² = 1, and its largest value at the sites is positive. `self[i]` is the i-th, as a `Field`.
    Grids and files hold `mean`, `loading_1` and so on.

    Attributes:
        mean: The mean of the subjects, as a `Field`: call it on points.
        scores: (subjects, k).
        variance_shares: (k,) the share of the observed values' sum of squares about their sites' means that each
            component takes away. They sum to at most 1.
        variances: (k,) that of each score, less what the earlier scores explain of it.
        lam: That of each component.
    """

    def __init__(self, estimate: ComponentsEstimate) -> None:
        """Not for users: it comes from a `Model`, or from `pdereg.load`."""
        self._estimate = estimate
        self.domain = cast(Domain, estimate.mean.domain)
        self.mean = as_field(estimate.mean_field)
        self.scores = estimate.scores.copy()
        self.variance_shares = estimate.shares.copy()
        known = self.scores[~np.isnan(self.scores[:, 0])]
        self.variances: Floats = np.diag(np.linalg.qr(known, mode="r")) ** 2 / len(known)
        self.lam = list(estimate.lams)
        self.solver = estimate.mean.solver

    def __len__(self) -> int:
        return len(self.lam)

    def __getitem__(self, index: int) -> Field:
        return as_field(self._estimate.loading(index))

    def loadings(self, points: Any, times: Any = None, *, distributed: bool = False) -> Floats:
        """(n, k) at points or over `Regions`. NaN outside, with a warning."""
        return self._with_mean(points, times, distributed)[:, 1:]

    def reconstruct(self, points: Any, times: Any = None, *, distributed: bool = False) -> Floats:
        """(subjects, n) each subject's field, which fills its gaps."""
        values = self._with_mean(points, times, distributed)
        return values[:, 0] + self.scores @ values[:, 1:].T

    def summary(self) -> str:
        """The model, and a row of figures for each component."""
        estimate = self._estimate
        values = f"{len(self.scores):,} subjects at {estimate.mean.n:,} sites"
        if estimate.observed < 1:
            values += f", {1 - estimate.observed:.1%} missing"
        table = [["Component", "λ", "variance", "share", "cumulative"]]
        columns = zip(
            self.lam, self.variances, self.variance_shares, np.cumsum(self.variance_shares), strict=True
        )
        for number, (lam, variance, share, so_far) in enumerate(columns, start=1):
            table.append(
                [str(number), in_figures(lam), in_figures(variance), f"{share:.1%}", f"{so_far:.1%}"]
            )
        facts = [("Data", values), *setting_lines(estimate.mean)]
        return report("Functional PCA with PDE regularisation", facts, [table_section(table)])

    def plot(self, path: Any = None, **options: Any) -> Any:
        """A panel for each loading, on one scale. The options are those of `Field.plot`."""
        from pdereg.plotting.pictures import plot_panels

        titles = [
            f"{number}: {share:.1%} of the variance" for number, share in enumerate(self.variance_shares, 1)
        ]
        loadings = FieldsMap(dict(zip(titles, self._fields(), strict=True)))
        return plot_panels(loadings, "Principal components", "loading", path, options)

    def __repr__(self) -> str:
        return f"<PrincipalComponents: {len(self)}, with {self.variance_shares.sum():.0%} of the variance>"

    def _repr_html_(self) -> str:
        shares = ", ".join(f"{share:.1%}" for share in self.variance_shares)
        facts = [
            ("Subjects", f"{len(self.scores):,}"),
            *setting_lines(self._estimate.mean),
            ("Variance", shares),
        ]
        return brief("Principal components", facts)

    def _fields(self) -> list[FieldValues]:
        return [self._estimate.loading(index) for index in range(len(self))]

    def _on_map(self) -> Map:
        loadings = {f"loading_{number}": one for number, one in enumerate(self._fields(), start=1)}
        return FieldsMap({"mean": self._estimate.mean_field} | loadings)

    def _with_mean(self, points: Any, times: Any, distributed: bool) -> Floats:
        inputs = read_rows(
            self._estimate.mean, points, None, whole=False, times=times, distributed=distributed
        )
        mean = self._estimate.mean_field
        sampler = mean.sampler(inputs)
        return inputs.sharing.give(
            np.column_stack([field.values(sampler) for field in (mean, *self._fields())])
        )
