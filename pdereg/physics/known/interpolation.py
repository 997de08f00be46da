"""Known fields, such as a current or a wind, given on a grid or at scattered points.

Each is a function from (n, d) points to (n, ...) values, and makes no collective call.
"""

from collections.abc import Sequence
from itertools import permutations
from numbers import Real
from typing import Any, Literal, Self

import numpy as np

from pdereg.base.arrays import Floats, Integers, as_floats, as_places, listing
from pdereg.base.errors import InputError
from pdereg.base.labels import paired
from pdereg.base.systems import as_crs, converted, could_be_degrees, crs_of, wrapped
from pdereg.tables.rasters.raster import as_raster, in_order_of, is_raster

type Fill = Literal["nearest"] | float


class Gridded:
    """A scalar, vector or tensor field on a rectilinear grid in 2D or 3D, interpolated multilinearly.

    Args:
        axes: One increasing or decreasing array of coordinates for each dimension.
        values: Shape (nx, ny[, nz], ...), where `values[i, j]` belongs to `(axes[0][i], axes[1][j])`.
            A DataArray is put in that order by the names of its dimensions.
        fill: What replaces a value with a NaN in it: the nearest valid value, or a number.
        reach: How far beyond the grid a point may lie and take the nearest value on it. By default, along
            each axis, a quarter of the grid's extent or its mean step if that is more. Beyond is an error.
        crs: The system of the axes. A domain in another one is converted to it, and vectors are turned.

    Attributes:
        axes, values: The grid with every axis increasing, and its values with the gaps filled.
    """

    def __init__(
        self,
        axes: Sequence[Any],
        values: Any,
        *,
        fill: Fill = "nearest",
        reach: float | None = None,
        crs: Any = None,
    ) -> None:
        from scipy.interpolate import RegularGridInterpolator

        if not hasattr(axes, "__len__") or len(axes) not in (2, 3):
            raise InputError(
                "axes must be 2 or 3 arrays of coordinates, such as (x, y). "
                "For a table with one row for each node, use Gridded.from_points."
            )
        given = [_as_axis(axis, f"axes[{k}]") for k, axis in enumerate(axes)]
        shape = tuple(len(axis) for axis in given)
        self.crs = as_crs(crs)
        if hasattr(values, "dims"):
            self.crs = self.crs or (as_raster(values).crs if is_raster(values) else None)
            values = in_order_of(axes, values)
        table = as_floats(values, "values")
        if table.shape[: len(shape)] != shape:
            transposed = table.shape[: len(shape)] == shape[::-1]
            remedy = "Transpose it, so that x comes first" if transposed else "Put the components last"
            raise InputError(f"values has shape {table.shape}, which must start with {shape}. {remedy}.")
        table = np.flip(table, tuple(k for k, axis in enumerate(given) if axis[0] > axis[-1]))
        self.axes = tuple(np.sort(axis) for axis in given)
        nodes = np.stack(np.meshgrid(*self.axes, indexing="ij", copy=False), axis=-1).reshape(-1, len(shape))
        self.values = _filled(nodes, table.reshape(len(nodes), -1), fill).reshape(table.shape)
        self._coverage = _Coverage(nodes[0].copy(), nodes[-1].copy(), np.array(shape) - 1.0, reach)
        self._interpolate = RegularGridInterpolator(self.axes, self.values)

    @classmethod
    def read(cls, source: Any, *, fill: Fill = "nearest", reach: float | None = None) -> Self:
        """From an xarray object, a NetCDF file or a GeoTIFF. Its variables or bands are the components.

        Some of them may follow the path, as in "wind.nc:u,v". The no-data value marks the gaps to `fill`.
        """
        raster = as_raster(source)
        if "t" in raster.axes:
            raise InputError(
                f"{raster.name} varies along {raster.axes['t'].dim!r}. Select one time, or take the mean."
            )
        axes, values = raster.window({})
        return cls([axis.nodes for axis in axes.values()], values, fill=fill, reach=reach, crs=raster.crs)

    @classmethod
    def from_points(
        cls, points: Any, values: Any, *, fill: Fill = "nearest", reach: float | None = None, crs: Any = None
    ) -> Self:
        """From a table of nodes in any order: (n, d) `points` and their (n, ...) `values`.

        The axes are the coordinates that occur, and nodes that the table leaves out are gaps to `fill`.
        """
        sites, rows = _as_samples(points, values)
        axes, indices = zip(*(_grid_lines(column) for column in sites.T), strict=True)
        shape = tuple(len(axis) for axis in axes)
        # Scattered points make n lines along every axis, and so a huge grid that is nearly all gaps.
        if np.prod(shape, dtype=float) > len(sites) * min(np.sqrt(len(sites)), 50):
            raise InputError(
                f"points do not lie on a grid: {len(sites):,} rows have "
                f"{' by '.join(f'{count:,}' for count in shape)} distinct coordinates. Use Scattered."
            )
        table = np.full(shape + rows.shape[1:], np.nan)
        table[indices] = rows
        clashes = ~np.isclose(table[indices], rows, atol=0, equal_nan=True).reshape(len(rows), -1).all(axis=1)
        if clashes.any():
            raise InputError(
                f"points repeats a node with different values, at rows {listing(np.flatnonzero(clashes))}. "
                "Keep one time or depth, or average them first."
            )
        return cls(axes, table, fill=fill, reach=reach, crs=crs or crs_of(points))

    def __call__(self, points: Any) -> Floats:
        """The (n, ...) values at (n, d) points."""
        targets = self._coverage.checked(points, self.crs)
        if len(targets) == 0:
            return np.empty((0, *self.values.shape[len(self.axes) :]))
        return self._interpolate(np.clip(targets, self._coverage.lower, self._coverage.upper))


class Scattered:
    """A field known at scattered points: linear on their Delaunay triangulation, nearest beyond its hull.

    Args:
        points: Shape (n, d), in 2D or 3D. The values at a repeated point are averaged.
        values: Shape (n, ...): scalars, vectors or tensors.
        fill: What replaces a value with a NaN in it: the nearest valid value, or a number.
        reach: How far beyond the points' bounding box the field may be asked for. By default, along each
            axis, a quarter of the box or the points' typical spacing if that is more. Beyond is an error.
        crs: As for `Gridded`. The default is that of the points.

    Attributes:
        points, values: The distinct points, and their values with the gaps filled.
    """

    def __init__(
        self, points: Any, values: Any, *, fill: Fill = "nearest", reach: float | None = None, crs: Any = None
    ) -> None:
        from scipy.interpolate import LinearNDInterpolator
        from scipy.spatial import KDTree, QhullError

        self.crs = as_crs(crs) or crs_of(points)
        sites, rows = _as_samples(points, values)
        self.points, site_of_row = np.unique(sites, axis=0, return_inverse=True)
        count, dimension = self.points.shape
        means = _means(rows.reshape(len(rows), -1), site_of_row.ravel(), count)
        self.values = _filled(self.points, means, fill).reshape(count, *rows.shape[1:])
        self._coverage = _Coverage(sites.min(axis=0), sites.max(axis=0), count ** (1 / dimension), reach)
        self._tree = KDTree(self.points)
        try:
            # Qhull squares the coordinates, and would lose a small site at a large offset.
            self._interpolate = LinearNDInterpolator(self.points - self._coverage.lower, self.values)
        except (QhullError, ValueError):
            flat = "line" if dimension == 2 else "plane"
            raise InputError(
                f"points has {count:,} distinct rows, all on one {flat}, so they cannot be triangulated. "
                f"Give at least {dimension + 1} that are not, or pass a function of the points instead."
            ) from None

    def __call__(self, points: Any) -> Floats:
        """The (n, ...) values at (n, d) points."""
        targets = self._coverage.checked(points, self.crs)
        if len(targets) == 0:
            return np.empty((0, *self.values.shape[1:]))
        result = self._interpolate(targets - self._coverage.lower)
        beyond = np.isnan(result.reshape(len(targets), -1)).any(axis=1)
        result[beyond] = self.values[self._tree.query(targets[beyond])[1]]
        return result


class _Coverage:
    """The box that holds a field's data, and how far beyond it the field may be asked for."""

    def __init__(self, lower: Floats, upper: Floats, steps: Floats | float, reach: float | None) -> None:
        if reach is not None and not (isinstance(reach, Real) and reach >= 0):
            raise InputError(f"reach must be a distance of 0 or more, not {reach!r}.")
        self.lower, self.upper = lower, upper
        extent = upper - lower
        self._reach = extent / np.minimum(steps, 4) if reach is None else reach + 1e-9 * extent

    def checked(self, points: Any, crs: Any) -> Floats:
        """The points in the system `crs` of the field."""
        targets = finite_points(points, (len(self.lower),))
        theirs = crs_of(points)
        if crs is not None and theirs is not None:
            targets = converted(targets, theirs, crs)
        if (system := crs or theirs) is not None and system.is_geographic:
            is_degrees = could_be_degrees(targets)
            targets[is_degrees, 0] = wrapped(targets[is_degrees, 0], (self.lower[0] + self.upper[0]) / 2)
        if not self._covers(targets):
            raise InputError(
                f"The field is needed in {_box(targets.min(axis=0), targets.max(axis=0))}, far beyond its "
                f"data in {_box(self.lower, self.upper)}. {self._likely_cause(targets)} "
                "To use the nearest value however far, pass reach=numpy.inf."
            )
        return targets

    def _covers(self, points: Floats) -> bool:
        return bool(np.all((points >= self.lower - self._reach) & (points <= self.upper + self._reach)))

    def _likely_cause(self, points: Floats) -> str:
        if any(self._covers(points[:, order]) for order in permutations(range(len(self.lower)))):
            return "The axes seem to be swapped: give both in the same order."
        turn = 360 * np.eye(len(self.lower))[0]
        in_degrees = max(np.abs(self.lower[:2]).max(), np.abs(self.upper[:2]).max()) <= 360
        if in_degrees and (self._covers(points + turn) or self._covers(points - turn)):
            return "Longitudes seem to run from 0 to 360 in one and from -180 to 180 in the other."
        if self._covers(points * 1000) or self._covers(points / 1000):
            return "The units seem to differ by a factor of 1000, as metres and kilometres do."
        return "Check that both have the same units and projection, and that the data cover the domain."


def finite_points(points: Any, dimensions: tuple[int, ...]) -> Floats:
    """Finite (n, d) coordinates, with d among `dimensions`. There may be no rows."""
    result = as_places(points, "points")
    if result.shape == (0,):
        return result.reshape(0, dimensions[0])
    if result.ndim != 2 or result.shape[1] not in dimensions:
        shapes = " or ".join(f"(n, {dimension})" for dimension in dimensions)
        raise InputError(f"points has shape {result.shape}, but this field takes {shapes}: a row for each.")
    if not np.isfinite(result).all():
        rows = np.flatnonzero(~np.isfinite(result).all(axis=1))
        raise InputError(f"points is NaN or infinite at rows {listing(rows)}. Remove them.")
    return result


def _as_samples(points: Any, values: Any) -> tuple[Floats, Floats]:
    sites = finite_points(points, (2, 3))
    rows = as_floats(paired({"points": points, "values": values})["values"], "values")
    if len(sites) == 0:
        raise InputError("points is empty. Give the places where the field is known.")
    if rows.shape[:1] != (len(sites),):
        raise InputError(f"values has shape {rows.shape}, but needs a row for each of {len(sites):,} points.")
    return sites, rows


def _as_axis(coordinates: Any, name: str) -> Floats:
    axis = as_floats(coordinates, name)
    if axis.ndim != 1 or len(axis) < 2:
        raise InputError(f"{name} has shape {axis.shape}, but must list two or more coordinates.")
    if not (np.isfinite(axis).all() and (np.all(np.diff(axis) > 0) or np.all(np.diff(axis) < 0))):
        raise InputError(
            f"{name} must be finite and strictly increasing or decreasing, not {listing(axis)}. "
            "For a table with one row for each node, use Gridded.from_points."
        )
    return axis


def _grid_lines(coordinates: Floats) -> tuple[Floats, Integers]:
    """The distinct coordinates, up to rounding, and the index of each row among them."""
    distinct, index = np.unique(coordinates, return_inverse=True)
    starts = np.diff(distinct, prepend=-np.inf) > 1e-6 * np.ptp(distinct)
    return distinct[starts], (np.cumsum(starts) - 1)[index]


def _means(rows: Floats, group: Integers, count: int) -> Floats:
    """The mean of each group's complete rows, or NaN where it has none."""
    complete = ~np.isnan(rows).any(axis=1)
    sums = np.zeros((count, rows.shape[1]))
    np.add.at(sums, group[complete], rows[complete])
    sizes = np.bincount(group[complete], minlength=count)[:, None]
    return np.divide(sums, sizes, out=np.full_like(sums, np.nan), where=sizes > 0)


def _filled(points: Floats, rows: Floats, fill: Fill) -> Floats:
    """Replace whole rows, since half of one vector and half of another is neither."""
    from scipy.spatial import KDTree

    is_nearest = isinstance(fill, str) and fill == "nearest"
    is_number = isinstance(fill, Real) and np.isfinite(fill)
    if not (is_nearest or is_number):
        raise InputError(f"fill must be 'nearest' or a finite number, not {fill!r}.")
    if np.isinf(rows).any():
        place = points[np.isinf(rows).any(axis=1)][0]
        raise InputError(f"values is infinite at {tuple(place.tolist())}. Mark gaps with NaN.")
    gaps = np.isnan(rows).any(axis=1)
    if gaps.all():
        raise InputError("values is NaN everywhere. Give at least one valid value.")
    if not is_nearest:
        rows[gaps] = fill
    elif gaps.any():
        nearest = KDTree(points[~gaps]).query(points[gaps])[1]
        rows[gaps] = rows[~gaps][nearest]
    return rows


def _box(lower: Floats, upper: Floats) -> str:
    return " × ".join(f"[{low:.7g}, {high:.7g}]" for low, high in zip(lower, upper, strict=True))
