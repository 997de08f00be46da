"""The cells of a raster over a domain."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from pdereg.base.arrays import Booleans, Floats, Integers, as_floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import from_root, together, total
from pdereg.base.rows import Rows
from pdereg.base.spelling import option
from pdereg.base.systems import (
    Places,
    as_crs,
    converted_bounds,
    is_on_earth,
    is_same_crs,
)
from pdereg.geometry.basis import Basis
from pdereg.geometry.distribution import owned_cells
from pdereg.geometry.geography import Geography
from pdereg.geometry.map_outline import outline_of
from pdereg.geometry.meshed import shape_name, term_dim
from pdereg.geometry.simplices import longest_edges
from pdereg.geometry.sphere import RADIUS, in_degrees
from pdereg.results.map_rows import CELLS_AT_ONCE
from pdereg.tables.rasters.raster import as_raster, is_raster

MOST_CELLS = 200_000_000
_USUAL_CELLS = {2: 400, 3: 50}  # along the longest side, at least
_USUAL_POINTS = {2: 200, 3: 50}
_LAYERS = 20  # of a domain that is too thin for cubes


@dataclass(frozen=True, eq=False)
class Lattice:
    """The centres of the cells along x, y and perhaps z, with the `names` of those axes and their system."""

    axes: list[Floats]
    names: list[str]
    crs: Any

    @classmethod
    def over(
        cls,
        basis: Basis,
        *,
        resolution: Any,
        cells: Any,
        like: Any,
        depths: Any,
        crs: Any,
        is_table: bool = False,
    ) -> "Lattice":
        """See `Fit.grid`. `cells` is their number along the longest side, or along each. Collective.

        Unless it is given their size, a table has points from edge to edge, in place of the centres of cells.
        """
        domain = basis.domain
        geography = basis.geography
        if term_dim(domain) > domain.cell_dim:
            raise InputError(
                f"A grid cannot follow a {shape_name(domain)} in {domain.dim}D. "
                "Write .vtu or .csv, which have its nodes."
            )
        bounds = _bounds_in_degrees(basis) if geography.is_globe else outline_of(domain).bounds

        def make() -> "Lattice":
            if sum(one is not None for one in (resolution, cells, like)) > 1 or (
                like is not None and crs is not None
            ):
                raise InputError(
                    f"Give one of {option('resolution')} and {option('like')}, which brings its own CRS."
                )
            if like is None:
                system = as_crs(crs) or geography.functions_crs
                is_own = geography.crs is None or is_same_crs(system, geography.crs)
                span = bounds if is_own else converted_bounds(bounds, geography.crs, system)
                is_by_count = is_table and resolution is None
                axes = (
                    _edge_to_edge(span, cells) if is_by_count else _centres(span, resolution, cells, system)
                )
                lattice = Lattice(axes, _names(geography, system, len(axes)), system)
            else:
                lattice = _like(geography, bounds, like)
            return _with_depths(lattice, depths)

        return from_root(domain.comm, make)

    @property
    def shape(self) -> tuple[int, ...]:
        """With x last, as rasters have it."""
        return tuple(len(axis) for axis in reversed(self.axes))

    def centres(self, numbers: Integers) -> Floats:
        """(n, d) those of some cells. Not collective."""
        steps = reversed(np.unravel_index(numbers, self.shape))
        return np.column_stack([axis[step] for axis, step in zip(self.axes, steps, strict=True)])

    def points(self, numbers: Integers, basis: Basis) -> Floats:
        """The same in the coordinates of the mesh."""
        return self._located(self.centres(numbers), basis, basis.domain.dim)

    def _located(self, points: Floats, basis: Basis, dim: int) -> Floats:
        """NaN for those that lie beside a map of the world."""
        if basis.geography.is_globe:
            points = np.where(is_on_earth(points, self.crs)[:, None], points, np.nan)
        return basis.geography.located(Places(points, self.crs), dim, "the grid")

    def is_own(self, basis: Basis) -> bool:
        """Whether its coordinates are those of the mesh."""
        geography = basis.geography
        return not geography.is_globe and (geography.crs is None or is_same_crs(self.crs, geography.crs))

    def areas(self, basis: Basis) -> Floats:
        """(ny, nx) of the cells, in the mesh's own unit. Not collective."""
        x, y = self.axes[:2]
        x = np.unwrap(x, period=360) if self.crs.is_geographic else x
        most = 90.0 if self.crs.is_geographic else np.inf
        south, north = (np.clip(y + sign * np.gradient(y) / 2, -most, most) for sign in (-1, 1))
        centres = np.stack(np.meshgrid(x, (south + north) / 2), axis=-1).reshape(-1, 2)
        quarters = np.stack(np.meshgrid(np.gradient(x), north - south), axis=-1).reshape(-1, 2) / 4

        def across(steps: Floats) -> Floats:
            ends = [self._located(centres + sign * steps, basis, 2) for sign in (1, -1)]
            return 2 * np.pad(ends[0] - ends[1], ((0, 0), (0, 3 - ends[0].shape[1])))

        normals = np.cross(across(quarters * [1, 0]), across(quarters * [0, 1]))
        return np.linalg.norm(normals, axis=1).reshape(self.shape[-2:])

    def on_map(self, basis: Basis) -> Booleans:
        """Whether the centre of each cell is in the domain, and not in its margin. Collective."""
        domain = basis.domain
        outline = outline_of(domain)
        # A surface takes points that are well beyond its rim, but a coast must end where it ends.
        most_miss = _longest_edge(basis) ** 2 / (5 * RADIUS) if basis.geography.is_globe else np.inf
        count = int(np.prod(self.shape))
        parts = []
        for first in range(0, count, CELLS_AT_ONCE):
            rows = Rows.evenly(domain.comm, min(CELLS_AT_ONCE, count - first))
            with together(domain.comm):
                points = self.points(first + rows.indices, basis)
            inside = np.isfinite(points).all(axis=1)
            inside[inside] = outline.contains(points[inside])
            location = domain.locator.locate(points[inside])
            inside[inside] = location.found & (location.miss <= most_miss)
            parts.append(rows.gather(inside))
        return np.concatenate(parts)


def _edge_to_edge(bounds: Floats, cells: Any) -> list[Floats]:
    extent = bounds[1] - bounds[0]
    counts = _counts(_USUAL_POINTS[len(extent)] if cells is None else cells, extent)
    if counts.ndim == 0:
        counts = np.maximum(np.round((counts - 1) * extent / extent.max()) + 1, 2)
    _require_few(np.prod(counts, dtype=float))
    return [np.linspace(low, high, int(count)) for low, high, count in zip(*bounds, counts, strict=True)]


def _counts(cells: Any, extent: Floats) -> Integers:
    counts = np.asarray(cells)
    if counts.dtype.kind not in "iu" or counts.shape not in ((), extent.shape) or (counts < 2).any():
        raise InputError(
            f"grid must be a whole number of at least 2, or one for each of {len(extent)} axes, but is {cells!r}."
        )
    return counts


def _require_few(count: float, note: str = "") -> None:
    if count > MOST_CELLS:
        raise InputError(
            f"The grid would have {count:,.0f} cells, and the most is {MOST_CELLS:,}.{note} Make it coarser."
        )


def _centres(bounds: Floats, resolution: Any, cells: Any, crs: Any) -> list[Floats]:
    """The edges of the cells are multiples of their size, so that grids of one size line up."""
    extent = bounds[1] - bounds[0]
    sizes = _cell_sizes(extent, resolution, cells, has_degrees=crs is not None and crs.is_geographic)
    firsts, lasts = np.floor(bounds[0] / sizes + 1e-6), np.ceil(bounds[1] / sizes - 1e-6)
    unit = "" if crs is None else f" The unit of {option('resolution')} is the {crs.axis_info[0].unit_name}."
    _require_few(np.prod(lasts - firsts), unit)
    axes = [
        size * (np.arange(first, last) + 0.5) for size, first, last in zip(sizes, firsts, lasts, strict=True)
    ]
    axes[1] = axes[1][::-1]
    if crs is not None and crs.is_geographic:
        axes[1] = axes[1][np.abs(axes[1]) <= 90]
    if min(map(len, axes[:2])) < 2:
        raise InputError(
            f"Cells of {sizes[0]:g} are too large for a map that spans {extent[0]:.4g} by {extent[1]:.4g}."
        )
    return axes


def _names(geography: Geography, crs: Any, dim: int) -> list[str]:
    names = geography.column_names(dim)
    if crs is not None and not is_same_crs(crs, geography.shown_crs or crs):
        names[:2] = ["longitude", "latitude"] if crs.is_geographic else ["x", "y"]
    return names


def _cell_sizes(extent: Floats, resolution: Any, cells: Any, has_degrees: bool) -> Floats:
    level = extent[:2] if has_degrees else extent
    if cells is not None:
        counts = _counts(cells, extent)
        resolution = (extent if counts.ndim else level.max()) / counts
    if resolution is None:
        resolution = _rounded_down(level.max() / _USUAL_CELLS[len(extent)])
        resolution = min(resolution, _rounded_down(extent[:2].min() / 4))
    sizes = as_floats(resolution, "resolution")
    if sizes.shape not in ((), extent.shape) or not (np.isfinite(sizes) & (sizes > 0)).all():
        raise InputError(
            f"{option('resolution')} must be a positive length, or one for each axis, but is {resolution!r}."
        )
    if sizes.ndim:
        return sizes
    sizes = np.full(len(extent), sizes)
    if len(extent) == 3 and (has_degrees or extent[2] < 2 * sizes[2]):
        sizes[2] = _rounded_down(extent[2] / _LAYERS)
    return sizes


def _rounded_down(length: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10 ** np.floor(np.log10(length))
    return float(power * max(step for step in (1, 2, 5) if step == 1 or step * power <= length * (1 + 1e-9)))


def _like(geography: Geography, bounds: Floats, like: Any) -> Lattice:
    if not (is_raster(like) or hasattr(like, "dims")):
        raise InputError(
            f"{option('like')} must be a GeoTIFF, a NetCDF file or an xarray object, but is {like!r}."
        )
    raster = as_raster(like, geography.names or ())
    own = [raster.axes[axis] for axis in "xyz"[: bounds.shape[1]] if axis in raster.axes]
    axes = [axis.centres for axis in own]
    names = [str(axis.dim) for axis in own]
    if len(axes) < bounds.shape[1]:
        size = _rounded_down(np.ptp(bounds[:, 2]) / _LAYERS)
        axes.append(size * (np.arange(np.floor(bounds[0, 2] / size), np.ceil(bounds[1, 2] / size)) + 0.5))
        names.append(geography.column_names(3)[2])
    return Lattice(
        axes,
        names,
        raster.system_beside(geography.shown_crs if geography.is_local else None) or geography.crs,
    )


def _with_depths(lattice: Lattice, depths: Any) -> Lattice:
    if depths is None:
        return lattice
    levels = np.atleast_1d(as_floats(depths, "depths"))
    if len(lattice.axes) < 3 or levels.ndim > 1 or not len(levels) or not np.isfinite(levels).all():
        raise InputError(f"depths must be values of a solid's third coordinate, but is {depths!r}.")
    return Lattice([*lattice.axes[:2], levels], lattice.names, lattice.crs)


def _bounds_in_degrees(basis: Basis) -> Floats:
    """Those of a part of the globe. The nodes fall short of the date line by up to a cell."""
    comm = basis.domain.comm
    degrees = in_degrees(basis.domain.mesh.geometry.x)
    lower = total(comm, degrees.min(axis=0, initial=np.inf), MPI.MIN)
    upper = total(comm, degrees.max(axis=0, initial=-np.inf), MPI.MAX)
    reach = np.degrees(_longest_edge(basis) / RADIUS)
    return np.clip([lower - reach, upper + reach], [-180, -90], [180, 90])


def _longest_edge(basis: Basis) -> float:
    mesh = basis.domain.mesh
    return float(basis.dofs.max(longest_edges(mesh.geometry.x, owned_cells(mesh))))
