"""The fits of several quantiles, as users hold them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.errors import each_warning_once
from pdereg.fit import Fit
from pdereg.keeping import Kept
from pdereg.results.quantile_maps import has_only_fields, levels_of, map_of_quantiles, uncrossed
from pdereg.results.result import Result
from pdereg.results.summary import brief, in_figures, report, setting_lines, table_section


class Quantiles(Kept[list[Result]]):
    """What `Model.fit` returns for a list of k quantiles. Its methods are collective.

    Each is fitted on its own, and their values are then sorted at each place, so that they never cross. Sorting
    brings them no farther from the true quantiles (Chernozhukov, Fernández-Val and Galichon, 2010). `self[i]` is the
    i-th `Fit` before that, with its intervals and tests.

    Attributes:
        quantiles, lam, edf: One for each, in the order that was given.
        beta, names: (k, q) and (q,).
        fitted: (rows, k).
    """

    def __init__(self, estimate: list[Result]) -> None:
        """Not for users: it comes from a `Model`, or from `pdereg.load`."""
        self._estimate = estimate
        self._fits = [Fit(result) for result in estimate]
        first = self._fits[0]
        self.domain = first.domain
        self.n = first.n
        self.names = first.names
        self.quantiles: Floats = np.array(levels_of(estimate))
        self.lam = [fit.lam for fit in self]
        self.edf = np.array([fit.edf for fit in self])
        self.beta = np.array([fit.beta for fit in self])
        self.fitted = uncrossed(estimate, [fit.fitted for fit in self])

    def __len__(self) -> int:
        return len(self._fits)

    def __getitem__(self, index: int) -> Fit:
        return self._fits[index]

    def __iter__(self) -> Iterator[Fit]:
        return iter(self._fits)

    def predict(self, points: Any, covariates: Any = None, **options: Any) -> Floats:
        """(n, k). The arguments are those of `Fit.predict`."""
        values = each_warning_once(lambda fit: fit.predict(points, covariates, **options), self._fits)
        return uncrossed(self._estimate, values)

    def field(self, points: Any, times: Any = None, *, distributed: bool = False) -> Floats:
        """(n, k) f alone. Beside an intercept or covariates it is no quantile, and is not sorted."""
        values = each_warning_once(lambda fit: fit.field(points, times, distributed=distributed), self._fits)
        if has_only_fields(self._estimate) and not self.names:
            return uncrossed(self._estimate, values)
        return np.column_stack(values)

    def summary(self) -> str:
        """The model, and a column of figures for each quantile."""
        table = [
            ["Quantile", *(f"{level:g}" for level in self.quantiles)],
            ["λ", *map(in_figures, self.lam)],
            ["edf", *(f"{edf:.0f}" for edf in self.edf)],
            ["Pinball loss", *(f"{fit.deviance:.5g}" for fit in self)],
            *([name, *map(in_figures, values)] for name, values in zip(self.names, self.beta.T, strict=True)),
        ]
        criterion = self[0].criterion
        facts = [
            ("Observations", f"{self.n:,}"),
            *setting_lines(self._estimate[0]),
            ("λ", criterion if criterion == "given" else f"by {criterion.upper()}"),
        ]
        return report("Quantile regression with PDE regularisation", facts, [table_section(table)])

    def plot(self, path: Any = None, **options: Any) -> Any:
        """A panel for each quantile, on one scale. The options are those of `Field.plot`, and `covariates`."""
        from pdereg.plotting.pictures import plot_panels

        shown = map_of_quantiles(self._estimate, options.pop("covariates", None))
        return plot_panels(
            shown, "Estimated quantiles", self._estimate[0].response or "the response", path, options
        )

    def grid(
        self,
        resolution: Any = None,
        *,
        like: Any = None,
        covariates: Any = None,
        times: Any = None,
        depths: Any = None,
        crs: Any = None,
    ) -> Any:
        """An xarray Dataset of the quantiles, named as by `write`. The arguments are those of `Fit.grid`."""
        from pdereg.io.export.rasters import GridOptions, on_grid

        options = GridOptions(resolution=resolution, like=like, times=times, depths=depths, crs=crs)
        return on_grid(map_of_quantiles(self._estimate, covariates), options)

    def write(self, path: Any, *, times: Any = None, grid: Any = None, **options: Any) -> None:
        """Write the quantiles as `Field.write` does, under names such as q0_9. It also takes `covariates`."""
        from pdereg.io.export.writing import write_map

        shown = map_of_quantiles(self._estimate, options.pop("covariates", None))
        write_map(shown, path, {"times": times, "grid": grid, **options})

    def __repr__(self) -> str:
        return f"<Quantiles: {', '.join(f'{level:g}' for level in self.quantiles)}, {self.n:,} rows>"

    def _repr_html_(self) -> str:
        levels = ", ".join(f"{level:g}" for level in self.quantiles)
        facts = [("Levels", levels), ("Observations", f"{self.n:,}"), *setting_lines(self._estimate[0])]
        return brief("Quantiles", [*facts, ("λ", in_figures(self.lam))])
