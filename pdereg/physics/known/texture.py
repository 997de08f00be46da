"""A diffusion tensor that follows a road network."""

from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from pdereg.base.arrays import Floats, as_floats
from pdereg.base.errors import InputError
from pdereg.physics.known.interpolation import finite_points
from pdereg.physics.known.traffic import simulate_traffic

_MOST_CELLS = 10**7
# In cell sides: less road than this, such as one that clips a corner, counts in proportion.
_FULL_ROAD = 0.25
# In cell sides: more than a change of units can move a coordinate.
_ROUNDING = 1e-6


class Texture:
    """A 2 × 2 tensor K(p) that is constant on each cell of a square grid, and the identity beyond it.

    Pass it as `PDE(diffusion=texture)`. Nothing here is collective.

    Attributes:
        origin: The grid's lower left corner, shape (2,).
        cell_size: The side of a cell.
        tensors: Shape (nx, ny, 2, 2), where cell (i, j) starts at `origin + cell_size * (i, j)`.
    """

    def __init__(self, origin: Any, cell_size: float, tensors: Any) -> None:
        self.origin = as_floats(origin, "origin")
        self.cell_size = _at_least(cell_size, "cell_size", 0, strictly=True)
        self.tensors = as_floats(tensors, "tensors")
        if self.origin.shape != (2,) or not np.isfinite(self.origin).all():
            raise InputError(f"origin must be the (x, y) of the grid's lower left corner, not {origin!r}.")
        if self.tensors.shape[2:] != (2, 2) or self.tensors.size == 0:
            raise InputError(f"tensors has shape {self.tensors.shape}, but must be (nx, ny, 2, 2).")
        xx, xy, yx, yy = np.moveaxis(self.tensors.reshape(*self.tensors.shape[:2], 4), -1, 0)
        is_valid = np.isfinite(xx * yy) & (xx > 0) & (xx * yy > xy * yx) & (abs(xy - yx) <= 1e-12 * (xx + yy))
        if not is_valid.all():
            i, j = np.argwhere(~is_valid)[0]
            raise InputError(
                f"tensors[{i}, {j}] must be symmetric positive definite, not {self.tensors[i, j].tolist()}."
            )

    @classmethod
    def from_roads(
        cls,
        roads: Any,
        cell_size: float | None = None,
        *,
        bounds: Any = None,
        ratio: float = 10.0,
        cars: int = 2000,
        seed: int = 0,
    ) -> Self:
        """Estimate K in each cell from cars that drive through it (Bernardi 2017, PhD thesis, section 3.2).

        Cars enter where roads cross the cell's border, speed up, brake for junctions, turn at random, turn
        round at dead ends and stop on leaving. With M the mean square of their displacements,

            K = A / √det A,   A = I + w (ratio − 1) M / trace M,

        where w is 1, or less in a cell that holds under a quarter of its side of road. So det K = 1: roads
        give K a direction but no size, and λ means the same on and off them. K is the identity where there
        is no road, close to it at a right-angled crossing, and has eigenvalues √ratio along a straight road
        and 1 / √ratio across it. The same arguments give the same K on every rank, and in any units.

        Args:
            roads: Lines, in the domain's coordinates: a GeoJSON path or dict, shapely geometries, (m, 2)
                arrays of vertices, or anything with `__geo_interface__`. Lines that cross form a junction.
            cell_size: By default a quarter of the typical distance between roads, with 16 to 256 cells
                along the grid's longer side. The mesh should be at least as fine as the cells.
            bounds: The (xmin, ymin, xmax, ymax) that the grid covers; by default, those of the roads.
            ratio: The greatest ratio of K's eigenvalues.
            cars: How many drive through each cell. The error of M falls as 1 / √cars.
            seed: Seeds their turns.
        """
        import shapely

        from pdereg.geometry.lines import read_lines

        ratio = _at_least(ratio, "ratio", 1)
        for name, count, least in (("cars", cars, 1), ("seed", seed, 0)):
            if not isinstance(count, Integral) or count < least:
                raise InputError(f"{name} must be a whole number of at least {least}, not {count!r}.")
        lines = read_lines(roads, "roads").shapes
        origin, side, shape = _lay_grid(lines, cell_size, bounds)
        in_cells = shapely.transform(lines, lambda points: (points - origin) / side)
        cells, moments, lengths = simulate_traffic(in_cells, shape, cars, seed)
        if len(cells) == 0:
            raise InputError(
                f"No road shows on a grid with bounds={bounds!r} and cell_size={side:.7g}: the roads span "
                f"{tuple(shapely.total_bounds(lines).tolist())}. Give all three in the same units."
            )
        weights = (ratio - 1) * np.minimum(lengths / _FULL_ROAD, 1) / np.trace(moments, axis1=1, axis2=2)
        stretched = np.eye(2) + weights[:, None, None] * moments
        tensors = np.tile(np.eye(2), (shape[0] * shape[1], 1, 1))
        tensors[cells] = stretched / np.sqrt(np.linalg.det(stretched))[:, None, None]
        return cls(origin, side, tensors.reshape(*shape, 2, 2))

    @property
    def centres(self) -> Floats:
        """The middle of each cell, shape (nx, ny, 2)."""
        return self.origin + self.cell_size * (np.moveaxis(np.indices(self.tensors.shape[:2]), 0, -1) + 0.5)

    def __call__(self, points: Any) -> Floats:
        """The (n, 2, 2) tensors at (n, 2) points. A point on a border belongs to the cell above or right."""
        position = (finite_points(points, (2,)) - self.origin) / self.cell_size
        shape = np.array(self.tensors.shape[:2])
        inside = np.all((position >= -_ROUNDING) & (position <= shape + _ROUNDING), axis=1)
        i, j = np.clip(position[inside] + _ROUNDING, 0, shape - 1).astype(int).T
        result = np.tile(np.eye(2), (len(position), 1, 1))
        result[inside] = self.tensors[i, j]
        return result


def _lay_grid(lines: Any, cell_size: float | None, bounds: Any) -> tuple[Floats, float, tuple[int, int]]:
    import shapely

    box = shapely.total_bounds(lines) if bounds is None else as_floats(bounds, "bounds").ravel()
    if bounds is not None and not (len(box) == 4 and np.isfinite(box).all() and np.all(box[:2] < box[2:])):
        raise InputError(
            f"bounds must be (xmin, ymin, xmax, ymax) with each min below its max, not {bounds!r}."
        )
    lower = box[:2]
    extent = box[2:] - box[:2]
    if cell_size is None:
        length = shapely.length(lines if bounds is None else shapely.clip_by_rect(lines, *box)).sum()
        # Parallel roads of this total length would cross the grid that many times.
        crossings = length / extent.max()
        side = extent.max() / np.clip(np.floor(4 * crossings + _ROUNDING), 16, 256)
    else:
        side = _at_least(cell_size, "cell_size", 0, strictly=True)
    if bounds is None:
        # Centred with room to spare, so that the outermost roads do not run along the grid's edge.
        counts = np.floor(extent / side + _ROUNDING) + 1
        lower = lower - (counts * side - extent) / 2
    else:
        counts = np.maximum(np.ceil(extent / side - _ROUNDING), 1)
    if counts.prod() > _MOST_CELLS:
        raise InputError(
            f"cell_size={side:.7g} needs {counts.prod():.2g} cells to cover {extent[0]:.7g} by "
            f"{extent[1]:.7g}, and the limit is {_MOST_CELLS:,}. Give a larger one, in the roads' units."
        )
    return lower, float(side), (int(counts[0]), int(counts[1]))


def _at_least(value: Any, name: str, least: float, strictly: bool = False) -> float:
    number = float(value) if isinstance(value, Real) else np.nan
    if not least <= number < np.inf or (strictly and number == least):
        bound = f"above {least}" if strictly else f"of at least {least}"
        raise InputError(f"{name} must be a finite number {bound}, not {value!r}.")
    return number
