"""The estimates of the unknown terms, on their way into a saved fit and out of it. Not collective."""

from typing import Any

import numpy as np

from pdereg.base.errors import one_of
from pdereg.estimation.estimated import SCALES, Estimated
from pdereg.geometry.geography import Geography
from pdereg.io.saved.entries import finite_array, saved_array, saved_number
from pdereg.physics.cosines import Cosines
from pdereg.physics.learnt import Chart, LearntTerm
from pdereg.physics.pde import MOST_FUNCTIONS


def describe_parameter(value: Any) -> Any:
    if not isinstance(value, LearntTerm):
        return value
    return {
        **vars(value.chart),
        **vars(value.cosines),
        "centre": value.centre,
        "coefficients": value.coefficients,
        "size": value.size,
    }


def checked_parameters(saved: dict[str, Any], dim: int, coordinates: int) -> dict[str, Any]:
    """Numbers, vectors and tensors of `dim` components, and fields of those over so many `coordinates`."""
    found: dict[str, Any] = {}
    for name, value in saved.items():
        if isinstance(value, dict):
            found[name] = _learnt(value, dim, coordinates)
            continue
        order = 0 if np.ndim(value) == 0 else 2 if name.startswith("diffusion") else 1
        found[name] = finite_array(saved, name, *[dim] * order) if order else saved_number(value)
        if order == 2:
            np.linalg.cholesky(found[name])
    return found


def checked_estimates(saved: dict[str, Any]) -> dict[str, Estimated]:
    return {
        name: Estimated(saved_number(value), saved_number(spread), one_of("a scale", scale, SCALES))
        for name, (value, spread, scale) in saved.items()
    }


def _learnt(saved: dict[str, Any], dim: int, coordinates: int) -> LearntTerm:
    kind = one_of("the kind of a field", saved["kind"], ("tensor", "vector", "factor"))
    components = {"tensor": dim * (dim + 1) // 2, "vector": dim, "factor": 1}[kind]
    count = len(saved["orders"])
    orders = saved_array(saved, "orders", "i", count, coordinates)
    box = finite_array(saved, "box", 2, coordinates)
    reach = finite_array(saved, "reach", components)
    is_sound = 0 < count <= MOST_FUNCTIONS and ((orders >= 0) & (orders <= MOST_FUNCTIONS)).all()
    if not (is_sound and (box[1] > box[0]).all() and ((reach > 0) & (reach < 100)).all()):
        raise ValueError("a field of a coefficient is out of range")
    frame = (
        np.array(saved_number(saved["frame"])) if kind == "factor" else finite_array(saved, "frame", dim, dim)
    )
    axes = np.clip(finite_array(saved, "axes", components, dim, dim), -1, 1) if kind == "tensor" else None
    return LearntTerm(
        Chart(kind, frame, reach, axes),
        Cosines(box, orders, finite_array(saved, "means", count)),
        finite_array(saved, "centre", components),
        finite_array(saved, "coefficients", components, count),
        Geography(),
        saved_number(saved["size"]),
    )
