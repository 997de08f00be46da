"""The fits of several quantiles, as users hold them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.errors import held_back
from pdereg.estimation.field_values import FieldValues
from pdereg.fit import Fit
from pdereg.keeping import Kept
from pdereg.results.result import Result
from pdereg.results.summary import in_figures, report, setting_lines, table_section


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
        self.quantiles: Floats = np.array([fit.quantile for fit in self])
        self.lam = [fit.lam for fit in self]
        self.edf = np.array([fit.edf for fit in self])
        self.beta = np.array([fit.beta for fit in self])
        self.fitted = self._sorted([fit.fitted for fit in self])

    def __len__(self) -> int:
        return len(self._fits)

    def __getitem__(self, index: int) -> Fit:
        return self._fits[index]

    def __iter__(self) -> Iterator[Fit]:
        return iter(self._fits)

    def predict(self, points: Any, covariates: Any = None, **options: Any) -> Floats:
        """(n, k). The arguments are those of `Fit.predict`."""
        return self._sorted(self._from_each("predict", points, covariates, **options))

    def field(self, points: Any, times: Any = None, *, distributed: bool = False) -> Floats:
        """(n, k) f alone. Beside an intercept or covariates it is no quantile, and is not sorted."""
        values = self._from_each("field", points, times, distributed=distributed)
        return self._sorted(values) if self._is_plain and not self.names else np.column_stack(values)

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
        """A panel for each quantile, on one scale. The options are those of `Field.plot`."""
        from pdereg.plotting.pictures import plot_fields

        response = self._estimate[0].response or "the response"
        label = response if self._is_plain else f"f of {response}"
        fields = {
            f"{level:g} quantile": one for level, one in zip(self.quantiles, self._fields(), strict=True)
        }
        return plot_fields(fields, "Estimated quantiles", label, path, options)

    def write(self, path: Any, *, times: Any = None, grid: Any = None, **options: Any) -> None:
        """Write the fields as `Field.write` does, under names such as q0_9. With covariates, each is f alone."""
        from pdereg.io.export.writing import write_fields

        names = [f"q{level:g}".replace(".", "_") for level in self.quantiles]
        write_fields(
            dict(zip(names, self._fields(), strict=True)), path, {"times": times, "grid": grid, **options}
        )

    def __repr__(self) -> str:
        return f"<Quantiles: {', '.join(f'{level:g}' for level in self.quantiles)}, {self.n:,} rows>"

    @property
    def _is_plain(self) -> bool:
        first = self._estimate[0]
        return not (first.encoder.names or first.effects)

    def _from_each(self, method: str, *arguments: Any, **options: Any) -> list[Floats]:
        first = getattr(self[0], method)(*arguments, **options)
        with held_back():  # the others would only repeat its warnings
            return [first, *(getattr(fit, method)(*arguments, **options) for fit in self._fits[1:])]

    def _sorted(self, values: list[Floats]) -> Floats:
        return np.sort(np.stack(values, axis=-1), axis=-1)[..., np.argsort(np.argsort(self.quantiles))]

    def _fields(self) -> list[FieldValues]:
        if not self._is_plain:
            return [result.field for result in self._estimate]
        levels = self._sorted([result.field.coefficients + result.intercept for result in self._estimate])
        return [
            replace(self._estimate[0].field, coefficients=levels[..., index]) for index in range(len(self))
        ]
