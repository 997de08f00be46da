"""Where a solid is sliced: along the coordinates, or along its own axes if it is thin and tilted."""

from dataclasses import dataclass, replace

import numpy as np

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import from_root, total
from pdereg.geometry.geography import Geography
from pdereg.geometry.map_outline import has_margin, outline_of
from pdereg.geometry.meshed import MeshedDomain
from pdereg.geometry.meshing.cloud_axes import CloudAxes
from pdereg.plotting.options import Options
from pdereg.plotting.patches import Patch

NEAR = 0.04  # of the map's extent across a slice


@dataclass(frozen=True, eq=False)
class Slicing:
    """Three planes `through` a point, across the columns of `directions` (3, 3).

    `through` and the map's `bounds` (2, 3) are measured along those directions, from `origin`.
    """

    through: Floats
    bounds: Floats
    directions: Floats
    origin: Floats

    @property
    def is_tilted(self) -> bool:
        return not np.array_equal(self.directions, np.eye(3))

    def names(self, geography: Geography) -> list[str]:
        if self.is_tilted:
            return ["x'", "y'", "z'"]
        labels = geography.axis_labels(3)
        unit = "° of arc" if geography.speaks_degrees else "m"
        return [f"x ({unit})", f"y ({unit})", labels[2]] if geography.is_local else labels

    def are_near(self, points: Floats) -> Booleans:
        """(n, 3) whether each point is near enough to each plane to be drawn on it."""
        return np.abs(self.measured(points) - self.through) <= NEAR * np.ptp(self.bounds, axis=0)

    def measured(self, points: Floats) -> Floats:
        """The coordinates (n, 3) of points along the directions."""
        return (points - self.origin) @ self.directions

    def flattened(self, patch: Patch, axis: int) -> Patch:
        """The slice across `axis`, in its own plane."""
        return replace(patch, points=self.measured(patch.points)).flattened(axis)


def slicing_of(domain: MeshedDomain, skin: Patch, options: Options) -> Slicing:
    """By default the slices meet in the middle, or near it if one would be empty. Collective."""
    bounds = outline_of(domain).bounds
    lower, upper = bounds
    if options.through is not None and ((options.through < lower) | (options.through > upper)).any():
        raise InputError(
            f"through={options.through.tolist()} is beyond the {'map' if has_margin(domain) else 'domain'}. "
            f"Choose a point from {lower.tolist()} to {upper.tolist()}."
        )
    slicing = from_root(domain.comm, lambda: _through_the_middle(skin, bounds))
    if options.through is not None:
        return replace(slicing, through=slicing.measured(options.through))
    through = slicing.through.copy()
    for axis, heights in enumerate((slicing.measured(domain.mesh.geometry.x) - through).T):
        below = (heights < 0)[domain.mesh.geometry.dofmaps[0]]
        if not domain.comm.allreduce(int(np.sum(below.any(axis=1) & ~below.all(axis=1)))):
            above = heights[heights >= 0]
            count, height = total(domain.comm, [len(above), above.sum()])
            through[axis] += height / count
    return replace(slicing, through=through)


def _through_the_middle(skin: Patch, bounds: Floats) -> Slicing:
    axes = CloudAxes.of(skin.points)
    if not axes.is_thin or np.array_equal(axes.directions, np.eye(3)):
        return Slicing(bounds.mean(axis=0), bounds, np.eye(3), np.zeros(3))
    lowest = (skin.points @ axes.directions).min(axis=0)
    middle = axes.directions @ (lowest + axes.extents / 2)
    return Slicing(np.zeros(3), np.outer([-0.5, 0.5], axes.extents), axes.directions, middle)
