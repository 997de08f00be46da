"""A fit as text."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pdereg.geometry.meshed import describe

if TYPE_CHECKING:
    from pdereg.fit import Fit

_WIDTH = 78
_TIME_MODELS = {
    "integral": "splines with the integral penalty",
    "coefficient": "splines with the coefficient penalty",
    "parabolic": "parabolic penalty",
}


def _numbers(value: Any) -> str:
    if np.ndim(value) == 0:
        return f"{value:.4g}"
    return "[" + ", ".join(_numbers(item) for item in value) + "]"


def summarise(fit: "Fit") -> str:
    """See `Fit.summary`. Collective."""
    lines = ["Spatial regression with PDE regularisation", "=" * _WIDTH]
    lines += [f"{label:<15}{text}" for label, text in _model(fit) + _figures(fit) + _unknowns(fit)]
    if fit.names:
        lines += ["-" * _WIDTH, str(fit.test()), "-" * _WIDTH]
        lines.append("Wald tests and intervals, conditional on λ and the PDE's parameters.")
    return "\n".join([*lines, "=" * _WIDTH])


def _model(fit: "Fit") -> list[tuple[str, str]]:
    time, degree = fit._field.time, ("linear", "quadratic")[fit._field.basis.degree - 1]
    rows = [
        ("Family", f"{fit.family}, {fit.link} link"),
        ("Observations", f"{fit.n:,}"),
        ("Domain", f"{describe(fit.domain)}, {degree} elements"),
    ]
    if time.kind != "none":
        span = f"{len(time.knots)} knots from {time.clock.show(time.knots[0])} to {time.clock.show(time.knots[-1])}"
        rows.append(("Time", f"{'periodic ' * time.periodic}{_TIME_MODELS[time.kind]}, {span}"))
    return [
        *rows,
        ("Solver", fit.solver + (f", {fit.iterations} iterations" if fit.solver == "iterative" else "")),
    ]


def _figures(fit: "Fit") -> list[tuple[str, str]]:
    how = "given" if fit.criterion == "given" else f"by {fit.criterion.upper()}"
    lam = (
        f"{_numbers(fit.lam)} for space and time, {how}"
        if fit.rho is None
        else f"{fit.lam:.4g} (ρ = {fit.rho:.4g}), {how}"
    )
    # Each sign sampler's variance is at most twice the trace.
    error = f" ± {np.sqrt(2 * fit.edf / fit.probes):.2g} ({fit.probes} random probes)" if fit.probes else ""
    scale = [("RSS", fit.deviance), ("σ²", fit.sigma2)]
    if fit.family != "gaussian":
        scale = [("Deviance", fit.deviance), ("Dispersion", fit.dispersion)]
    return [
        ("λ", lam),
        ("edf", f"{fit.edf:.2f}{error}"),
        *((name, f"{x:.5g}") for name, x in [("GCV", fit.gcv), *scale]),
    ]


def _unknowns(fit: "Fit") -> list[tuple[str, str]]:
    rows = []
    for name, value in fit.parameters.items():
        rows.append((f"{name} ", _numbers(value)))
        if np.ndim(value) == 2:
            shape = fit.anisotropy
            axis = f"at {shape.angle:.3f} rad" if len(value) == 2 else f"along {_numbers(shape.major_axis)}"
            rows.append(("", f"major axis {axis}; α = {_numbers(shape.alpha)}, γ = {_numbers(shape.gamma)}"))
        elif np.ndim(value) == 1:
            rows.append(("", f"φ = {_numbers(fit.flow.phi)}, r = {fit.flow.r:.4g}"))
    return rows
