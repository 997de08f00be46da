"""A coefficient of the PDE as a smooth function of place. Nothing here is collective."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.geometry.geography import Geography
from pdereg.physics.cosines import Cosines

POINTS_AT_ONCE = 20_000


@dataclass(frozen=True, eq=False)
class Chart:
    """From coordinates (n, c) without units or constraints to values of a term.

    Attributes:
        kind: "tensor" is R·exp(Σ vₖEₖ)·Rᵀ, with `frame` R and `axes` E. "vector" is `frame`·sinh|v|·v/|v|. "factor"
            is `frame`·exp v.
        reach: (c,) coordinates level off soon after leaving the ellipsoid with these half axes.
    """

    kind: str
    frame: Floats
    reach: Floats
    axes: Floats | None = None

    def __call__(self, coordinates: Floats) -> Floats:
        radii = np.maximum(np.linalg.norm(coordinates / self.reach, axis=1, keepdims=True), 1.0)
        v = coordinates * (1 + np.tanh(5 * (radii - 1)) / 5) / radii
        if self.kind == "factor":
            return self.frame * np.exp(v[:, 0])
        if self.kind == "vector":
            lengths = np.maximum(np.linalg.norm(v, axis=1, keepdims=True), 1e-8)
            return (np.sinh(lengths) / lengths * v) @ self.frame.T
        assert self.axes is not None
        roots = self.frame @ _exponentials(np.tensordot(v, self.axes, 1) / 2)
        return roots @ roots.mT


def _exponentials(matrices: Floats) -> Floats:
    """By a series and squaring, which for many small matrices is several times as fast as their eigenvectors."""
    halvings = int(np.ceil(np.log2(max(np.abs(matrices).sum(axis=2).max(initial=0.0), 0.25)))) + 2
    small = matrices / 2**halvings
    unit = np.eye(matrices.shape[1])
    result = unit + small / 9
    for order in range(8, 0, -1):
        result = unit + small @ result / order
    for _ in range(halvings):
        result = result @ result
    return result


@dataclass(frozen=True, eq=False)
class LearntTerm:
    """`size` times the `chart` of `centre` (c,) + `coefficients` (c, functions) times the `cosines`.

    Call it on points, as the fit takes them, for values (n,), (n, d) or (n, d, d).
    """

    chart: Chart
    cosines: Cosines
    centre: Floats
    coefficients: Floats
    geography: Geography
    size: float = 1.0

    def __call__(self, points: Any) -> Floats:
        return self.on_mesh(self.geography.located(points, self.cosines.box.shape[1], "points"))

    def on_mesh(self, points: Floats) -> Floats:
        parts = np.array_split(points, 1 + len(points) // POINTS_AT_ONCE)
        moves = np.concatenate([self.cosines.at(part) @ self.coefficients.T for part in parts])
        return self.size * self.chart(self.centre + moves)

    @property
    def crs(self) -> Any:
        return self.geography.crs

    @property
    def typical(self) -> Any:
        """The value at the mean of the coordinates, which is the constant estimate if nothing `varies`."""
        return self.size * self.chart(self.centre[None])[0]

    @property
    def varies(self) -> bool:
        return bool(self.coefficients.any())

    def __mul__(self, factor: float) -> "LearntTerm":
        return replace(self, size=self.size * factor)
