"""A fit as text, and as HTML."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pdereg.base import html
from pdereg.effects.grouped import Grouped
from pdereg.geometry.meshed import domain_lines
from pdereg.physics.description import Anisotropy, Flow
from pdereg.physics.learnt import LearntTerm
from pdereg.results.beta_tests import beta_test
from pdereg.results.result import Result
from pdereg.results.uncertainty import Uncertainty, cells_of, uncertainty_of
from pdereg.stats.inference.hypotheses import table_of

_WIDTH = 78
_TITLE = "Spatial regression with PDE regularisation"
_ON_TESTS = {
    "robust": "Tests and intervals that allow for smoothing, uneven noise and any groups.",
    "wald": "Wald tests and intervals, conditional on λ and the PDE's parameters.",
    "bayesian": "Tests and intervals from the Bayesian covariance, which allows for smoothing.",
}
_DEGREES = {1: "linear", 2: "quadratic"}

type Line = tuple[str, str]


class Section(NamedTuple):
    text: str
    html: str


def summarise(result: Result) -> str:
    """See `Fit.summary`. Collective."""
    facts = _model(result) + _figures(result) + unknown_lines(result)
    return report(_TITLE, facts, sections_of(result))


def report(title: str, facts: list[Line], sections: list[Section]) -> str:
    """Text that a notebook shows as HTML."""
    lines = [title, "=" * _WIDTH, *(f"{label:<15}{text}" for label, text in facts)]
    for section in sections:
        lines += ["-" * _WIDTH, section.text]
    text = html.Text("\n".join([*lines, "=" * _WIDTH]))
    text.html = html.block(title, html.facts(facts), *(section.html for section in sections))
    return text


def table_section(table: Sequence[Sequence[str]]) -> Section:
    return Section("\n".join(html.aligned(table)), html.table(table))


def sections_of(result: Result, with_weights: bool = True) -> list[Section]:
    """The terms, what was estimated, and β. Collective."""
    sections = []
    if len(result.terms) > 1 or result.source.term_figures[0].sd is not None:
        sections.append(table_section(_terms(result)))
    estimates = uncertainty_of(result, 0.95)
    if estimates := Uncertainty(
        {name: one for name, one in estimates.items() if with_weights or name[0] != "λ"}
    ):
        sections.append(Section(repr(estimates), html.table(cells_of(estimates))))
    if result.names:
        test = beta_test(result, result.usual_test)
        note = _ON_TESTS[test.method]
        sections += [Section(str(test), html.table(table_of(test))), Section(note, html.note(note))]
    return sections


def overview(result: Result) -> str:
    """As HTML, the part of the summary that takes no solve and no other rank."""
    coefficients = [(name, in_figures(value)) for name, value in zip(result.names, result.beta, strict=True)]
    facts = [*_model(result), ("λ", in_figures(result.lam)), *unknown_lines(result), *coefficients]
    return brief("Fit", facts)


def brief(title: str, facts: list[Line]) -> str:
    """What a notebook shows of a result itself."""
    return html.block(title, html.facts(facts), html.note("summary() has more."))


def in_figures(value: Any) -> str:
    if np.ndim(value) == 0:
        return f"{value:.4g}"
    return "[" + ", ".join(in_figures(item) for item in value) + "]"


def _labelled(label: str, texts: list[str]) -> list[Line]:
    return [("" if number else label, text) for number, text in enumerate(texts)]


def _model(result: Result) -> list[Line]:
    return [
        *_labelled("Model", result.chosen.splitlines()),
        ("Family", str(result.family)),
        (
            "Observations",
            f"{result.n + result.copies:,}"
            + f", of which {result.copies:,} are exact copies" * bool(result.copies),
        ),
        *setting_lines(result),
    ]


def setting_lines(result: Result) -> list[Line]:
    """The domain, the time and the solver."""
    time = result.field.time
    basis = result.field.basis
    lines = domain_lines(basis.geography, result.domain, f", {_DEGREES[basis.degree]} elements")
    if not time.is_steady:
        lines.append(("Time", f"{time.description}, {len(time.knots)} knots {time.span}"))
    solver = f"iterative, {result.iterations} iterations" if result.solver == "iterative" else result.solver
    return [*lines, ("Solver", solver)]


def _figures(result: Result) -> list[Line]:
    how = "given" if result.criterion == "given" else f"by {result.criterion.upper()}"
    if result.rho is not None:
        lam = f"{result.lam:.4g} (ρ = {result.rho:.4g}), {how}"
    elif len(result.terms) == 1:
        lam = f"{in_figures(result.lam)} for space and time, {how}"
    elif result.field.time.is_steady:
        lam = f"{in_figures(result.lam)} for the terms below, {how}"
    else:
        lam = f"{in_figures(result.lam)} for {result.terms[0].name}, time and the later terms, {how}"
    reason = textwrap.wrap(f"because {result.reason}", _WIDTH - 15) if result.reason else []
    return [
        *_labelled("λ", textwrap.wrap(lam, _WIDTH - 15)),
        *(("", line) for line in reason),
        edf_line(result),
        *_misfit(result),
        *_likelihood(result),
    ]


def edf_line(result: Result) -> Line:
    edf = f"{result.edf:.2f}"
    if result.probes and not result.family.has_kink:
        # Each sign probe's variance is at most twice the trace.
        edf += f" ± {np.sqrt(2 * result.edf / result.probes):.2g} ({result.probes} random probes)"
    return "edf", edf


def _misfit(result: Result) -> list[Line]:
    if result.family.has_kink:
        return [("Pinball loss", f"{result.deviance:.5g}")]
    misfit, scale = ("RSS", "σ²") if result.family.is_linear else ("Deviance", "Dispersion")
    return [
        ("GCV", f"{result.gcv:.5g}"),
        (misfit, f"{result.deviance:.5g}"),
        (scale, f"{result.dispersion:.5g}"),
    ]


def _likelihood(result: Result) -> list[Line]:
    if result.source.likelihood is None:
        return []
    lines = []
    if not np.isnan(result.likelihood.loglik):
        lines += [("Log-likelihood", f"{result.likelihood.loglik:.2f}"), ("AIC", f"{result.aic:.2f}")]
    if np.isfinite(explained := result.deviance_explained):
        lines.append(("Explained", f"{explained:.1%} of the deviance"))
    return lines


def _terms(result: Result) -> list[Sequence[str]]:
    """A row for each term, and one below it for each column of a random effect that has several."""
    table = [["Term", "edf", "λ", "sd", "range", "correlation"]]
    for term, lam, figures in zip(result.terms, result.weights, result.source.term_figures, strict=True):
        row = [term.name, f"{figures.edf:.2f}", in_figures(lam)]
        if figures.correlation is None:
            table.append([*row, _listed(figures.sd), _listed(figures.range, " × "), ""])
            continue
        assert isinstance(term.effect, Grouped)
        table.append([*row, "", "", ""])
        for index, (name, sd) in enumerate(zip(term.effect.columns, np.asarray(figures.sd), strict=True)):
            with_earlier = ", ".join(f"{value:.2f}" for value in figures.correlation[index, :index])
            table.append([f"  {name}", "", "", in_figures(sd), "", with_earlier])
    return list(zip(*(column for column in zip(*table, strict=True) if any(column[1:])), strict=True))


def _listed(value: Any, separator: str = "") -> str:
    return "" if value is None else separator.join(map(in_figures, np.ravel(value)))


def unknown_lines(result: Result) -> list[Line]:
    lines = []
    for name, value in result.parameters.items():
        label = f"{name} "
        if isinstance(value, LearntTerm):
            how = (
                "varies in space, around"
                if value.varies
                else "the same everywhere, since nothing shows it to vary:"
            )
            lines.append((label, how))
            label, value = "", value.typical
        lines.append((label, in_figures(value)))
        if name.startswith("diffusion") and np.ndim(value):
            shape = Anisotropy.of(value)
            axis = f"at {shape.angle:.3f} rad" if len(value) == 2 else f"along {in_figures(shape.major_axis)}"
            lines.append(
                ("", f"major axis {axis}; α = {in_figures(shape.alpha)}, γ = {in_figures(shape.gamma)}")
            )
        elif name.startswith("transport") and np.ndim(value):
            flow = Flow.of(value)
            lines.append(("", f"φ = {in_figures(flow.phi)}, r = {flow.r:.4g}"))
    return lines
