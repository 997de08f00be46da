"""Regions that observations are means or integrals over."""

import copy
from numbers import Integral
from typing import Any, Self

import numpy as np

from pdereg.base.arrays import as_floats
from pdereg.base.errors import InputError
from pdereg.base.labels import labels_of
from pdereg.base.systems import Places, as_crs, crs_of
from pdereg.geometry.checks import as_integers
from pdereg.geometry.geography import Geography
from pdereg.geometry.meshed import MeshedDomain
from pdereg.geometry.region_integrals import CellTags, Triplets, integrate_shapes


class Regions:
    """Polygons, sets of cells or mesh tags, one for each observation. Making them is not collective.

    Attributes:
        kind: "mean" or "integral": what an observation says about the field over its region.
        names: One string for each region, used in messages.
        crs: The coordinate system of the polygons, as a `pyproj.CRS`, or None.
        row_labels: The index of the pandas object that they came from, or None.
    """

    def __init__(self, shapes: Any, kind: str = "mean", names: Any = None, *, crs: Any = None) -> None:
        """Describe the regions. They are checked against a domain when they are used.

        Args:
            shapes: A GIS file, a GeoDataFrame or a GeoJSON dict, with a feature for each
                region; or a sequence of regions. Each is a shapely polygon or multipolygon, a (k, 2) ring
                of points, or a list of cells as numbered by the rows given to `Domain.from_arrays`.
            kind: "mean" or "integral".
            names: One for each region. The default is a feature's name or id, or else the position.
            crs: The system that the polygons are in, if they do not carry one.
        """
        if kind not in ("mean", "integral"):
            raise InputError(f"kind must be 'mean' or 'integral'; got {kind!r}.")
        self.kind = kind
        self._shapes, found, carried = _shapes_and_names(shapes)
        self.crs = as_crs(crs) or carried
        self.row_labels = labels_of(shapes)
        if names is None:
            names = [position if name is None else name for position, name in enumerate(found)]
        if isinstance(names, str) or not np.iterable(names) or len(names := list(names)) != len(self):
            raise InputError(f"names must be a sequence with one name for each of the {len(self)} regions.")
        self.names = tuple(str(name) for name in names)

    @classmethod
    def from_tags(cls, tags: Any, kind: str = "mean", names: Any = None) -> Self:
        """One region for each entry of `tags`: a cell tag, its name, or a list of those to be united."""
        groups = [_as_list(entry) for entry in _as_list(tags)]
        for tag in (tag for group in groups for tag in group):
            if not isinstance(tag, Integral | str):
                raise InputError(f"tags must hold integers or names of cell tags; got {tag!r}.")
        if names is None:
            names = ["+".join(map(str, group)) for group in groups]
        return cls([CellTags(tuple(group)) for group in groups], kind, names)

    def __len__(self) -> int:
        return len(self._shapes)

    def __getitem__(self, index: Any) -> Self:
        """The regions that a slice, an array of positions or a mask selects, with their names."""
        if not isinstance(index, slice) and not np.size(index):
            index = slice(0)
        rows = np.atleast_1d(np.arange(len(self))[index])
        selection = copy.copy(self)
        selection._shapes = [self._shapes[row] for row in rows]
        selection.names = tuple(self.names[row] for row in rows)
        selection.row_labels = None if self.row_labels is None else self.row_labels[rows]
        return selection

    def __repr__(self) -> str:
        return f"<Regions: {len(self):,}, kind={self.kind!r}>"


def shapes_of(regions: Regions) -> list[Any]:
    """Each region as a shapely geometry, an array of cells, or `CellTags`."""
    return regions._shapes


def corners_of(regions: Regions) -> Places:
    """The vertices of their polygons."""
    import shapely

    if not all(isinstance(shape, shapely.Geometry) for shape in regions._shapes):
        raise InputError("Regions that are sets of cells belong to a mesh, so they cannot shape a new one.")
    return Places(shapely.get_coordinates(regions._shapes), regions.crs)


def regions_in(geography: Geography, regions: Regions) -> Regions:
    """The same regions with their polygons in the system of a mesh."""
    if geography.crs is None:
        return regions
    import shapely

    moved = regions[:]
    rows = [row for row, shape in enumerate(moved._shapes) if isinstance(shape, shapely.Geometry)]
    polygons = geography.shapes(np.array([moved._shapes[row] for row in rows], dtype=object), regions.crs)
    for row, polygon in zip(rows, polygons, strict=True):
        moved._shapes[row] = polygon
    moved.crs = geography.crs
    return moved


def integrate_basis(domain: MeshedDomain, space: Any, regions: Regions, first_row: int) -> Triplets:
    """The integral of each basis function over each region, on the cells that this rank owns. Collective.

    Args:
        domain: The domain of `space`.
        space: A scalar Lagrange space of degree 1 or 2.
        regions: This rank's own share of the regions, which may be empty.
        first_row: The global row of the first of them.

    Returns:
        Global rows, global degrees of freedom and values, for the regions of all ranks. No pair comes twice
        on one rank; the ranks' values add up. A region that is empty or outside the domain has no entries.
    """
    return integrate_shapes(domain, space, shapes_of(regions), regions.names, first_row)


def _as_list(entry: Any) -> list[Any]:
    return list(entry) if np.iterable(entry) and not isinstance(entry, str) else [entry]


def _shapes_and_names(shapes: Any) -> tuple[list[Any], list[Any], Any]:
    from pdereg.geometry.shapes import describes_features, read_features

    if describes_features(shapes):
        return read_features(shapes, "shapes")
    if not np.iterable(shapes):
        raise InputError(f"shapes must be a sequence of polygons or of lists of cells; got {shapes!r}.")
    result = [_one_shape(shape, f"shapes[{position}]") for position, shape in enumerate(shapes)]
    return result, [None] * len(result), crs_of(shapes)


def _one_shape(shape: Any, name: str) -> Any:
    import shapely

    from pdereg.geometry.shapes import describes_features, read_features, ring_polygon

    if isinstance(shape, CellTags | shapely.Geometry):
        return shape
    if describes_features(shape):
        return shapely.GeometryCollection(read_features(shape, name)[0])
    shape = list(shape) if isinstance(shape, set | frozenset) else shape
    dimensions = as_floats(shape, name).ndim
    if dimensions == 2:
        return ring_polygon(shape, name)
    if dimensions != 1:
        raise InputError(f"{name} must be a polygon or a list of cells; got {shape!r}.")
    if np.asarray(shape).dtype == bool:
        raise InputError(f"{name} is a mask. Pass the numbers of its cells, np.flatnonzero(mask).")
    return np.unique(as_integers(shape, name))
