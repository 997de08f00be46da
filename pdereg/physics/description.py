"""A diffusion tensor or a transport vector in angles and ratios."""

from dataclasses import dataclass

import numpy as np

from pdereg.base.arrays import Floats


@dataclass(frozen=True, eq=False)
class Anisotropy:
    """The shape of a constant diffusion tensor. Angles are in radians.

    Attributes:
        axes: The unit eigenvectors as rows, from the major axis to the minor.
        ratio: The largest eigenvalue over the smallest.
        angle: From the x axis to the major axis (to its shadow on the xy plane in 3D), in [0, π).
        alpha, gamma: As in Tomasetto et al. (2024). In 2D, α is the angle of the *minor* axis and γ is
            `ratio`. In 3D they are pairs: the major axis is (cos α₁ cos α₂, sin α₁ cos α₂, −sin α₂), and γ
            holds the largest and the middle eigenvalue over the smallest. Only `axes` gives the roll.
    """

    axes: Floats
    ratio: float
    angle: float
    alpha: float | tuple[float, float]
    gamma: float | tuple[float, float]

    @property
    def major_axis(self) -> Floats:
        return self.axes[0]

    @classmethod
    def of(cls, tensor: Floats) -> "Anisotropy":
        values, vectors = np.linalg.eigh(tensor)
        axes = vectors.T[::-1]
        axes = axes * np.where(axes[:, 1:2] < 0, -1, 1)
        ratio = float(values[-1] / values[0])
        angle = float(np.arctan2(axes[0, 1], axes[0, 0]) % np.pi)
        if len(tensor) == 2:
            return cls(axes, ratio, angle, (angle + np.pi / 2) % np.pi, ratio)
        along = axes[0, 0] * np.cos(angle) + axes[0, 1] * np.sin(angle)
        dip = float(np.arctan2(-axes[0, 2], along) % (2 * np.pi))
        return cls(axes, ratio, angle, (angle, dip), (ratio, float(values[1] / values[0])))


@dataclass(frozen=True)
class Flow:
    """A constant transport vector of length `r`, as in Tomasetto et al. (2024).

    In 2D it is r(cos φ, sin φ). In 3D `phi` is a pair, and it is r(cos φ₁ sin φ₂, sin φ₁ sin φ₂, cos φ₂).
    """

    phi: float | tuple[float, float]
    r: float

    @classmethod
    def of(cls, vector: Floats) -> "Flow":
        heading = float(np.arctan2(vector[1], vector[0]) % (2 * np.pi))
        length = float(np.linalg.norm(vector))
        if len(vector) == 2:
            return cls(heading, length)
        return cls((heading, float(np.arctan2(np.hypot(vector[0], vector[1]), vector[2]))), length)
