"""The size of the cells, in coordinates scaled so that the domain's longest side is 1."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Self

import numpy as np
import scipy
from scipy.spatial import KDTree

from pdereg.base.arrays import Floats, as_floats
from pdereg.base.errors import InputError
from pdereg.base.spelling import spelled
from pdereg.geometry.checks import positive_number
from pdereg.geometry.meshing.skins import Skin
from pdereg.geometry.simplices import place, refuse_too_many

DEFAULT_NODES = {2: 1_500, 3: 10_000}
# In a mesh of regular cells with edges of length 1, per unit of area or volume.
NODE_DENSITY = {2: 2 / 3**0.5, 3: 2**0.5}
CELL_DENSITY = {2: 4 / 3**0.5, 3: 6 * 2**0.5}
_MOST_BRICKS = 400_000


@dataclass(frozen=True)
class Frame:
    """The map between the user's coordinates and the unit square or cube, in which cells are round."""

    origin: Floats
    scale: float
    rounding: float = 1e-14  # How far rounding may have moved a point, in unit coordinates.
    stretch: Floats | float = 1.0  # A further factor for each axis.

    @classmethod
    def around(cls, points: Floats) -> Self:
        origin = points.min(axis=0)
        scale = float(np.ptp(points, axis=0).max())
        lost_to_offset = float(2 * np.finfo(float).eps * np.abs(origin).max() / scale)
        return cls(origin, scale, cls.rounding + lost_to_offset)

    def with_round_cells(self, h: Any, extents: Floats) -> "Frame":
        """The frame in which an `h` for each axis is one length, and a box of `extents` keeps its longest side."""
        if not isinstance(h, np.ndarray):
            return self
        stretch = h.max() / h
        stretch *= extents.max() / (stretch * extents).max()
        return replace(self, rounding=self.rounding * max(stretch.max(), 1), stretch=stretch)

    def spell_size(self, length: float, digits: int) -> str:
        """The argument h that gives edges of this length in unit coordinates."""
        lengths = np.atleast_1d(length * self.scale / self.stretch)
        listed = ",".join(f"{each:.{digits}g}" for each in lengths)
        return spelled(f"h={listed}" if len(lengths) == 1 else f"h=({listed})", f"--h {listed}")

    def to_unit(self, points: Floats) -> Floats:
        return (points - self.origin) / self.scale * self.stretch

    def to_user(self, points: Floats) -> Floats:
        return points / self.stretch * self.scale + self.origin


def few_digits(values: Any) -> Floats:
    """Round to 10 bits, which removes the traces that a change of units leaves."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa * 1024) / 1024, exponent)


def on_lattice(points: Floats, step: float = 2**-20) -> Floats:
    """Round coordinates to multiples of `step`, for the same purpose."""
    return np.round(points / step) * step + 0.0


@dataclass(frozen=True)
class Size:
    """The edge length wanted at each point.

    Attributes:
        sample: Gives NaN where the user's function has no answer.
        scaled_measure: About the domain's area or volume, with the size as the unit of length.
        slope: About the greatest slope of the size in the domain.
    """

    sample: Callable[[Floats], Floats]
    frame: Frame
    uniform: float | None = None
    scaled_measure: float = 0.0
    slope: float = 0.0

    @classmethod
    def of(cls, h: Any, boundary: Skin, frame: Frame, nodes: int | None = None) -> "Size":
        """The size for an `h` that has passed `checked_size`, by default that which gives about `nodes` nodes."""
        dim = boundary.dim
        if callable(h):
            size = cls(lambda points: few_digits(evaluated(h, frame.to_user(points)) / frame.scale), frame)
            size(boundary.nodes)
            corners, values = size.bricks(boundary)
            inside = boundary.roughly_contains(corners.mean(axis=1))
            widths = np.ptp(corners[inside, :, 0], axis=1)
            cells = float(widths**dim @ values[inside].mean(axis=1) ** -dim)
            size = replace(size, slope=np.max(np.ptp(values[inside], axis=1) / widths, initial=0))
            cause = "The function h"
        else:
            length = _default(boundary, nodes) if h is None else np.max(h * frame.stretch) / frame.scale
            uniform = float(few_digits(np.clip(length, 1e-90, 4)))
            size = cls(lambda points: np.full(len(points), uniform), frame, uniform)
            cells = boundary.enclosed.sum() / uniform**dim
            cause = frame.spell_size(length, 3)
        remedy = (
            f"h is a length in the units of the coordinates, and the domain is {frame.scale:.3g} across: "
            f"try {frame.spell_size(_default(boundary, nodes), 2)}."
        )
        refuse_too_many(CELL_DENSITY[dim] * cells, cause, remedy)
        return replace(size, scaled_measure=cells)

    def times(self, factor: int) -> "Size":
        """This size, enlarged everywhere."""
        dim = len(self.frame.origin)
        return Size(
            lambda points: factor * self.sample(points),
            self.frame,
            uniform=self.uniform and factor * self.uniform,
            scaled_measure=self.scaled_measure / factor**dim,
            slope=factor * self.slope,
        )

    def __call__(self, points: Floats) -> Floats:
        """The size (n,) at points of the domain."""
        values = self.sample(points)
        require_lengths(values, self.frame.to_user(points))
        return values

    def graded_towards(self, boundary: Skin) -> "Size":
        """This size, reduced near the boundary's short edges so that the cells on them are not thin."""
        short = boundary.lengths < 0.31 * self(boundary.middles)
        if not short.any():
            return self
        tree = KDTree(boundary.middles[short])
        lengths = boundary.lengths[short]

        def sample(points: Floats) -> Floats:
            distances, nearest = tree.query(points, k=list(range(1, min(8, len(lengths)) + 1)))
            reachable = few_digits((1.37 * lengths[nearest] + 0.61 * distances).min(axis=1))
            return np.minimum(self.sample(points), reachable)

        return Size(sample, self.frame)

    def bricks(self, boundary: Skin) -> tuple[Floats, Floats]:
        """The corners (k, 2^d, d) of the leaves of a tree that resolves the size, and its values there."""
        dim = boundary.dim
        offsets = np.array(list(product((0, 1), repeat=dim)))
        width = 1 / 127 if dim == 2 else 1 / 23
        origin = on_lattice(boundary.nodes.min(axis=0), 2**-10) - width / 3
        counts = np.ceil((boundary.nodes.max(axis=0) - origin) / width + 0.1).astype(int)
        active = np.indices(tuple(counts)).reshape(dim, -1).T
        corners: list[Floats] = []
        sizes: list[Floats] = []
        for levels_left in reversed(range(24 if dim == 2 else 14)):
            grid = active[:, None] + offsets
            keys = grid @ (int(grid.max()) + 1) ** np.arange(dim)
            _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
            distinct = origin + width * grid.reshape(-1, dim)[first]
            values = self.sample(distinct)[inverse].reshape(len(grid), -1)
            smallest = values.min(axis=1)
            split = (smallest < 0.73 * width) & (values.max(axis=1) > 1.23 * smallest)
            needed = sum(len(level) for level in sizes) + 2**dim * split.sum()
            if levels_left == 0 or needed >= _MOST_BRICKS:
                split[:] = False
            corners.append(origin + width * grid[~split])
            sizes.append(values[~split])
            if not split.any():
                break
            active = (2 * active[split, None] + offsets).reshape(-1, dim)
            width /= 2
        # Outside the domain the function need not have a value: borrow one from the same brick.
        values = np.concatenate(sizes)
        borrowed = np.nan_to_num(np.fmax.reduce(values, axis=1, keepdims=True), nan=1.0)
        return np.concatenate(corners), np.where(np.isnan(values), borrowed, values)


def checked_size(h: Any, dim: int) -> Any:
    """The user's `h` as None, a function, a float, or an array (d,) with one length for each axis."""
    if h is None or callable(h):
        return h
    lengths = as_floats(h, "h")
    if lengths.ndim == 0:
        return positive_number(h, "h")
    if lengths.shape != (dim,) or not (np.isfinite(lengths) & (lengths > 0)).all():
        raise InputError(
            f"h must be a positive, finite number, or one for each of the {dim} axes; got {lengths.tolist()}."
        )
    return lengths


def require_lengths(values: Floats, points: Floats) -> None:
    """Refuse the `evaluated` values of a function h if it has none at one of these points of the domain."""
    if np.isnan(values).any():
        where = place(points[np.isnan(values).argmax()])
        raise InputError(f"h must return a positive, finite length all over the domain, but not at {where}.")


def evaluated(h: Callable[[Floats], Any], points: Floats) -> Floats:
    """The lengths (n,) that the user's function gives, or NaN where they are not positive and finite."""
    with np.errstate(all="ignore"):
        values = as_floats(h(points), "The result of h")
    if values.shape not in ((), (len(points),), (len(points), 1)):
        raise InputError(f"h must return one length for each of {len(points)} points; got {values.shape}.")
    values = np.broadcast_to(values.ravel(), len(points))
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _default(boundary: Skin, nodes: int | None) -> float:
    """The edge length that gives about this many nodes, counting those on the boundary."""
    dim = boundary.dim
    inside = NODE_DENSITY[dim] * boundary.enclosed.sum()
    outside = 0.6 * np.linalg.norm(boundary.normals, axis=1).sum()
    wanted = nodes or DEFAULT_NODES[dim]

    def surplus(log_length: float) -> float:
        return inside * np.exp(-dim * log_length) + outside * np.exp((1 - dim) * log_length) - wanted

    return np.exp(scipy.optimize.brentq(surplus, -50, 5))
