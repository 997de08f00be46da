"""The estimates of λ, of the unknown terms and of the ranges, with their standard errors. Collective."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from pdereg.estimation.term_figures import field_figures
from pdereg.physics.description import Anisotropy, Flow
from pdereg.smoother import Smoother, Theta
from pdereg.solvers.terms.field import FieldTerm
from pdereg.solvers.terms.stack import Stack
from pdereg.stats.inference.determination import Curvature

_STEP = 1e-4
PERIODS = {"axis": np.pi, "direction": 2 * np.pi}
SCALES = ("linear", "log", "ratio", *PERIODS)


class Estimated(NamedTuple):
    """A `value`, whose error has the standard deviation `spread` on its `scale`.

    That is the logarithm for "log", and for a "ratio", which is at least 1. An "axis" and a "direction" are angles.
    """

    value: float
    spread: float
    scale: str

    @property
    def standard_error(self) -> float:
        return self.spread * (self.value if self.scale in ("log", "ratio") else 1.0)

    def interval(self, level: float) -> tuple[float, float]:
        """An angle's is centred on the value, so it may pass 0 or the period."""
        margin = min(float(ndtri((1 + level) / 2)) * self.spread, PERIODS.get(self.scale, np.inf) / 2)
        if self.scale not in ("log", "ratio"):
            return self.value - margin, self.value + margin
        factor = float(np.exp(min(margin, 100.0)))
        return max(self.value / factor, 1.0 if self.scale == "ratio" else 0.0), self.value * factor


def estimated_figures(stack: Stack, curvature: Curvature) -> dict[str, Estimated]:
    """By name, those that depend on anything that was estimated."""
    if not curvature.root.size:
        return {}

    def at(step: Any) -> dict[str, tuple[float, str]]:
        return {
            name: (float(value), scale)
            for name, value, scale in _figures(
                stack, curvature.state.problem.smoother, *curvature.after(step)
            )
        }

    steps = _STEP * np.eye(len(curvature.root))
    moved = [at(step) for step in steps]
    found = {}
    for name, (value, scale) in at(0 * steps[0]).items():
        others = np.array([one.get(name, (value,))[0] for one in moved])
        changes = np.log(others / value) if scale in ("log", "ratio") and value > 0 else others - value
        if period := PERIODS.get(scale):
            changes = (changes + period / 2) % period - period / 2
        spread = float(np.linalg.norm(changes / _STEP @ curvature.root))
        if spread > 1e-5 * (abs(value) if scale == "linear" else 1.0) and np.isfinite(value):
            found[name] = Estimated(value, spread, scale)
    return found


def _figures(stack: Stack, smoother: Smoother, lam: float, theta: Theta) -> Iterator[tuple[str, Any, str]]:
    yield "λ", lam, "log"
    for tunable in smoother.tunables:
        if tunable.role == "weight":
            yield tunable.name, np.exp(theta[tunable.name][0]) * (lam if tunable.is_relative else 1.0), "log"
    positive = {tunable.name for tunable in smoother.tunables if tunable.power > 0}
    for name, value in smoother.prior.parameters(theta).items():
        if callable(value):
            if value.varies:  # no one number describes it
                continue
            value = value.typical
        if np.ndim(value) == 0:
            yield name, value, "log" if name in positive else "linear"
        else:
            yield from (_of_tensor if np.ndim(value) == 2 else _of_vector)(name, value)
    for term in stack.terms:
        if isinstance(term, FieldTerm) and not term.operators.has_time:
            ranges: Any = field_figures(0.0, term.operators.penalty, theta, None).range
            name = "range" if len(smoother.prior.names) == 1 else f"range of {term.name}"
            if np.ndim(ranges):
                yield from (
                    (f"{name}, {axis}", np.ravel(ranges)[k], "log")
                    for axis, k in (("major", 0), ("minor", -1))
                )
            elif ranges is not None:
                yield name, ranges, "log"


def _of_tensor(name: str, tensor: Any) -> Iterator[tuple[str, Any, str]]:
    shape = Anisotropy.of(tensor)
    yield f"{name} angle", shape.angle, "axis"
    if len(tensor) == 3:
        yield f"{name} dip", np.arcsin(min(abs(shape.major_axis[2]), 1.0)), "linear"
    yield f"{name} ratio", shape.ratio, "ratio"
    yield f"{name} size", np.linalg.det(tensor) ** (1 / len(tensor)), "log"


def _of_vector(name: str, vector: Any) -> Iterator[tuple[str, Any, str]]:
    flow = Flow.of(vector)
    heading, *slope = np.ravel(flow.phi)
    yield f"{name} direction", heading, "direction"
    if slope:
        yield f"{name} angle from z", slope[0], "linear"
    yield f"{name} speed", flow.r, "log"
