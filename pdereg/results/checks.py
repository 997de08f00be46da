"""The report of `Fit.check`."""

import textwrap
from dataclasses import dataclass

import numpy as np

from pdereg.base import html
from pdereg.base.errors import InputError
from pdereg.base.parallel import from_root
from pdereg.base.rows import Rows
from pdereg.estimation.surveying import centres_of
from pdereg.geometry.regions import Regions
from pdereg.inputs.sites import find_sites
from pdereg.results.result import Result
from pdereg.stats.checks.finding import Finding
from pdereg.stats.checks.variogram import Variogram, variogram_of
from pdereg.stats.survey import sampled_rows

_WIDTH = 100
_INDENT = 22


@dataclass(frozen=True, eq=False, repr=False)
class Checks:
    """Print it for a table.

    Attributes:
        findings: Each has a `name`, the `value` that was judged, its `figures` in words, and a `warning` or "".
        variogram: That of the deviance residuals: `distance`, `semivariance`, `pairs` and their `variance`.
    """

    findings: list[Finding]
    variogram: Variogram

    @property
    def passed(self) -> bool:
        return not any(finding.warning for finding in self.findings)

    def __repr__(self) -> str:
        lines = []
        for finding in self.findings:
            verdict = "DOUBT" if finding.warning else "ok"
            for label, text in ((f"{finding.name:<15}{verdict}", finding.figures), ("", finding.warning)):
                lines += textwrap.wrap(
                    text, _WIDTH, initial_indent=label.ljust(_INDENT), subsequent_indent=" " * _INDENT
                )
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        rows = [
            (f"{one.name}: {'DOUBT' if one.warning else 'ok'}", f"{one.figures}\n{one.warning}".strip())
            for one in self.findings
        ]
        return html.block("Checks", html.facts(rows))


def checks_of(result: Result) -> Checks:
    """Collective."""
    if not result.source.findings:
        raise InputError(
            "This fit was saved without its checks. Fit the model again, or use plot(kind='variogram')."
        )
    return Checks(result.source.findings, residual_variogram(result))


def residual_variogram(result: Result) -> Variogram:
    """In space, over all times. Collective."""
    comm = result.domain.comm
    residuals = result.deviance_residuals
    if not result.distributed:
        residuals = residuals[Rows(comm, len(result.y)).indices]
    fitted = np.flatnonzero(~np.isnan(residuals))
    chosen = fitted[sampled_rows(Rows(comm, len(fitted)))]
    points = result.where[chosen]
    if isinstance(points, Regions):
        basis = result.field.basis
        points = centres_of(basis, find_sites(basis, Rows(comm, len(chosen)), points))
    shares = comm.gather(np.column_stack([points, residuals[chosen]]))

    def compute() -> Variogram:
        table = np.concatenate(shares or [])
        return variogram_of(table[:, :-1], table[:, -1])

    return from_root(comm, compute)
