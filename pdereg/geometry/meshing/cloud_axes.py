"""The axes of a cloud of points, and which of them are thin. Nothing here is collective."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from pdereg.base.arrays import Booleans, Floats
from pdereg.geometry.proportions import THIN

_FLAT = 3.1e-6  # Of the longest extent. A thinner cloud is a line or a plane, blurred by rounding.
_LOOSEST_BOX = 1.37  # How much larger a box may be than the best, for the sake of plainer axes.


@dataclass(frozen=True)
class CloudAxes:
    """Orthonormal `directions` (d, d) as columns, and the `extents` (d,) of a cloud along them.

    Column i is the one nearest to coordinate axis i, so it takes the i-th value of `h` and `margin`.
    """

    directions: Floats
    extents: Floats

    @classmethod
    def of(cls, points: Floats) -> "CloudAxes":
        """The plainest axes whose box around the points (n, d) is about as small as any."""
        centred = points - points.mean(axis=0)
        candidates = [cls(axes, np.ptp(centred @ axes, axis=0)) for axes in _candidates(centred)]
        least_extent = _FLAT * candidates[0].extents.max()
        volumes = np.array([np.maximum(each.extents, least_extent).prod() for each in candidates])
        return candidates[int(np.argmax(volumes <= _LOOSEST_BOX * volumes.min()))]

    @property
    def flat(self) -> Booleans:
        """The axes along which the points do not spread at all."""
        return self.extents <= _FLAT * self.extents.max()

    @property
    def short(self) -> Booleans:
        """The axes that are thin or flat."""
        return THIN * self.extents < self.extents.max()

    @property
    def is_thin(self) -> bool:
        """Whether the points spread along an axis that round cells would not resolve."""
        return bool((self.short & ~self.flat).any())


def _candidates(centred: Floats) -> Iterator[Floats]:
    """Sets of axes, from those of the coordinates to the principal ones."""
    dim = centred.shape[1]
    principal = _principal(centred)
    yield np.eye(dim)
    if dim == 3:
        for kept in range(dim):
            others = np.delete(np.arange(dim), kept)
            turned = np.eye(dim)
            turned[np.ix_(others, others)] = _principal(centred[:, others])
            yield turned
        # The principal axes of a round slab's plane, or of a pencil's section, are accidents of the sample.
        for kept in range(dim):
            yield _least_rotation(kept, principal[:, kept])
    yield principal


def _principal(centred: Floats) -> Floats:
    """The principal axes, each in the column of the nearest coordinate axis and with its sense."""
    axes = np.linalg.eigh(centred.T @ centred)[1]
    axes = axes[:, scipy.optimize.linear_sum_assignment(axes**2, maximize=True)[1]]
    return axes * np.where(np.diag(axes) < 0, -1, 1)


def _least_rotation(axis: int, target: Floats) -> Floats:
    """The rotation by the least angle that takes a coordinate axis to the unit vector `target`."""
    identity = np.eye(len(target))
    turn = np.outer(target, identity[axis]) - np.outer(identity[axis], target)
    return identity + turn + turn @ turn / (1 + target[axis])
