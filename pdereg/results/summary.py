"""A fit as text."""

import textwrap
from typing import Any

import numpy as np

from pdereg.geometry.meshed import describe
from pdereg.physics.description import Anisotropy, Flow
from pdereg.results.beta_tests import wald_table
from pdereg.results.result import Result

_WIDTH = 78
_DEGREES = {1: "linear", 2: "quadratic"}

type _Line = tuple[str, str]


def summarise(result: Result) -> str:
    """See `Fit.summary`. Collective."""
    lines = ["Spatial regression with PDE regularisation", "=" * _WIDTH]
    lines += [f"{label:<15}{text}" for label, text in _model(result) + _figures(result) + _unknowns(result)]
    if result.names:
        lines += ["-" * _WIDTH, str(wald_table(result)), "-" * _WIDTH]
        lines.append("Wald tests and intervals, conditional on λ and the PDE's parameters.")
    return "\n".join([*lines, "=" * _WIDTH])


def _numbers(value: Any) -> str:
    if np.ndim(value) == 0:
        return f"{value:.4g}"
    return "[" + ", ".join(_numbers(item) for item in value) + "]"


def _model(result: Result) -> list[_Line]:
    time = result.field.time
    lines = [
        ("Family", f"{result.family.name}, {result.family.link} link"),
        ("Observations", f"{result.n:,}"),
        ("Domain", f"{describe(result.domain)}, {_DEGREES[result.field.basis.degree]} elements"),
    ]
    if not time.is_steady:
        lines.append(("Time", f"{time.description}, {len(time.knots)} knots {time.span}"))
    solver = f"iterative, {result.iterations} iterations" if result.solver == "iterative" else result.solver
    return [*lines, ("Solver", solver)]


def _figures(result: Result) -> list[_Line]:
    how = "given" if result.criterion == "given" else f"by {result.criterion.upper()}"
    if result.rho is None:
        lam = f"{_numbers(result.lam)} for space and time, {how}"
    else:
        lam = f"{result.lam:.4g} (ρ = {result.rho:.4g}), {how}"
    edf = f"{result.edf:.2f}"
    if result.probes:  # each sign probe's variance is at most twice the trace
        edf += f" ± {np.sqrt(2 * result.edf / result.probes):.2g} ({result.probes} random probes)"
    misfit, scale = ("RSS", "σ²") if result.family.name == "gaussian" else ("Deviance", "Dispersion")
    reason = textwrap.wrap(f"because {result.reason}", _WIDTH - 15) if result.reason else []
    return [
        ("λ", lam),
        *(("", line) for line in reason),
        ("edf", edf),
        ("GCV", f"{result.gcv:.5g}"),
        (misfit, f"{result.deviance:.5g}"),
        (scale, f"{result.dispersion:.5g}"),
    ]


def _unknowns(result: Result) -> list[_Line]:
    lines = []
    for name, value in result.parameters.items():
        lines.append((f"{name} ", _numbers(value)))
        if name == "diffusion" and np.ndim(value):
            shape = Anisotropy.of(value)
            axis = f"at {shape.angle:.3f} rad" if len(value) == 2 else f"along {_numbers(shape.major_axis)}"
            lines.append(("", f"major axis {axis}; α = {_numbers(shape.alpha)}, γ = {_numbers(shape.gamma)}"))
        elif name == "transport" and np.ndim(value):
            flow = Flow.of(value)
            lines.append(("", f"φ = {_numbers(flow.phi)}, r = {flow.r:.4g}"))
    return lines
