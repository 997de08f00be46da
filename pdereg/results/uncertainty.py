"""The report of `Fit.uncertainty`."""

from typing import NamedTuple

from pdereg.base import html
from pdereg.base.errors import checked_level
from pdereg.results.result import Result


class Uncertain(NamedTuple):
    estimate: float
    standard_error: float
    lower: float
    upper: float


class Uncertainty(dict[str, Uncertain]):
    """By name, each figure that was estimated. Print it for a table."""

    level = 0.95

    def __repr__(self) -> str:
        return "\n".join(html.aligned(cells_of(self)))

    def _repr_html_(self) -> str:
        return html.block("Estimates", html.table(cells_of(self)))


def uncertainty_of(result: Result, level: float) -> Uncertainty:
    """Collective."""
    report = Uncertainty()
    report.level = checked_level(level)
    for name, one in result.source.estimated.items():
        report[name] = Uncertain(one.value, one.standard_error, *one.interval(level))
    return report


def cells_of(report: Uncertainty) -> list[list[str]]:
    tail = (1 - report.level) / 2
    rows = [[name, *(f"{figure:.4g}" for figure in one)] for name, one in report.items()]
    return [["Estimated", "value", "std err", f"[{tail:.3g}", f"{1 - tail:.3g}]"], *rows]
