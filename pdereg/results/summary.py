"""A fit as text, and as HTML."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from pdereg.base import html
from pdereg.effects.grouped import Grouped
from pdereg.geometry.meshed import domain_lines
from pdereg.physics.description import Anisotropy, Flow
from pdereg.physics.learnt import LearntTerm
from pdereg.results.beta_tests import usual_table
from pdereg.results.result import Result
from pdereg.results.uncertainty import cells_of, uncertainty_of
from pdereg.stats.inference.hypotheses import table_of

_WIDTH = 78
_TITLE = "Spatial regression with PDE regularisation"
_ON_TESTS = {
    "wald": "Wald tests and intervals, conditional on λ and the PDE's parameters.",
    "bayesian": "Tests and intervals from the Bayesian covariance, which allows for smoothing.",
}
_DEGREES = {1: "linear", 2: "quadratic"}

type _Line = tuple[str, str]


def summarise(result: Result) -> str:
    """See `Fit.summary`. Collective."""
    facts = _model(result) + _figures(result) + _unknowns(result)
    lines = [_TITLE, "=" * _WIDTH, *(f"{label:<15}{text}" for label, text in facts)]
    parts = [html.facts(facts)]
    if len(result.terms) > 1 or result.source.term_figures[0].sd is not None:
        terms = _terms(result)
        lines += ["-" * _WIDTH, *html.aligned(terms)]
        parts.append(html.table(terms))
    if estimates := uncertainty_of(result, 0.95):
        lines += ["-" * _WIDTH, repr(estimates)]
        parts.append(html.table(cells_of(estimates)))
    if result.names:
        test = usual_table(result)
        lines += ["-" * _WIDTH, str(test), "-" * _WIDTH, _ON_TESTS[test.method]]
        parts += [html.table(table_of(test)), html.note(_ON_TESTS[test.method])]
    text = html.Text("\n".join([*lines, "=" * _WIDTH]))
    text.html = html.block(_TITLE, *parts)
    return text


def overview(result: Result) -> str:
    """As HTML, the part of the summary that takes no solve and no other rank."""
    coefficients = [(name, _numbers(value)) for name, value in zip(result.names, result.beta, strict=True)]
    facts = [*_model(result), ("λ", _numbers(result.lam)), *_unknowns(result), *coefficients]
    return html.block("Fit", html.facts(facts), html.note("summary() has more."))


def _numbers(value: Any) -> str:
    if np.ndim(value) == 0:
        return f"{value:.4g}"
    return "[" + ", ".join(_numbers(item) for item in value) + "]"


def _labelled(label: str, texts: list[str]) -> list[_Line]:
    return [("" if number else label, text) for number, text in enumerate(texts)]


def _model(result: Result) -> list[_Line]:
    time = result.field.time
    basis = result.field.basis
    lines = [
        *_labelled("Model", result.chosen.splitlines()),
        ("Family", f"{result.family.name}, {result.family.link} link"),
        ("Observations", f"{result.n:,}"),
        *domain_lines(basis.geography, result.domain, f", {_DEGREES[basis.degree]} elements"),
    ]
    if not time.is_steady:
        lines.append(("Time", f"{time.description}, {len(time.knots)} knots {time.span}"))
    solver = f"iterative, {result.iterations} iterations" if result.solver == "iterative" else result.solver
    return [*lines, ("Solver", solver)]


def _figures(result: Result) -> list[_Line]:
    how = "given" if result.criterion == "given" else f"by {result.criterion.upper()}"
    if result.rho is not None:
        lam = f"{result.lam:.4g} (ρ = {result.rho:.4g}), {how}"
    elif len(result.terms) == 1:
        lam = f"{_numbers(result.lam)} for space and time, {how}"
    elif result.field.time.is_steady:
        lam = f"{_numbers(result.lam)} for the terms below, {how}"
    else:
        lam = f"{_numbers(result.lam)} for {result.terms[0].name}, time and the later terms, {how}"
    edf = f"{result.edf:.2f}"
    if result.probes:  # each sign probe's variance is at most twice the trace
        edf += f" ± {np.sqrt(2 * result.edf / result.probes):.2g} ({result.probes} random probes)"
    misfit, scale = ("RSS", "σ²") if result.family.name == "gaussian" else ("Deviance", "Dispersion")
    reason = textwrap.wrap(f"because {result.reason}", _WIDTH - 15) if result.reason else []
    return [
        *_labelled("λ", textwrap.wrap(lam, _WIDTH - 15)),
        *(("", line) for line in reason),
        ("edf", edf),
        ("GCV", f"{result.gcv:.5g}"),
        (misfit, f"{result.deviance:.5g}"),
        (scale, f"{result.dispersion:.5g}"),
        *_likelihood(result),
    ]


def _likelihood(result: Result) -> list[_Line]:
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
        row = [term.name, f"{figures.edf:.2f}", _numbers(lam)]
        if figures.correlation is None:
            table.append([*row, _listed(figures.sd), _listed(figures.range, " × "), ""])
            continue
        assert isinstance(term.effect, Grouped)
        table.append([*row, "", "", ""])
        for index, (name, sd) in enumerate(zip(term.effect.columns, np.asarray(figures.sd), strict=True)):
            with_earlier = ", ".join(f"{value:.2f}" for value in figures.correlation[index, :index])
            table.append([f"  {name}", "", "", _numbers(sd), "", with_earlier])
    return list(zip(*(column for column in zip(*table, strict=True) if any(column[1:])), strict=True))


def _listed(value: Any, separator: str = "") -> str:
    return "" if value is None else separator.join(map(_numbers, np.ravel(value)))


def _unknowns(result: Result) -> list[_Line]:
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
        lines.append((label, _numbers(value)))
        if name.startswith("diffusion") and np.ndim(value):
            shape = Anisotropy.of(value)
            axis = f"at {shape.angle:.3f} rad" if len(value) == 2 else f"along {_numbers(shape.major_axis)}"
            lines.append(("", f"major axis {axis}; α = {_numbers(shape.alpha)}, γ = {_numbers(shape.gamma)}"))
        elif name.startswith("transport") and np.ndim(value):
            flow = Flow.of(value)
            lines.append(("", f"φ = {_numbers(flow.phi)}, r = {flow.r:.4g}"))
    return lines
