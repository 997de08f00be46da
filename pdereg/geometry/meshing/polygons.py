"""Meshes of polygons."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import shapely

from pdereg.base.arrays import Booleans
from pdereg.geometry.meshing.filling import filled
from pdereg.geometry.meshing.remeshing import is_plain, remeshed
from pdereg.geometry.meshing.seeds import coarse_boundary, coarse_seed
from pdereg.geometry.meshing.sizing import Frame, Size, checked_size, on_lattice
from pdereg.geometry.meshing.skins import Skin
from pdereg.geometry.simplices import MeshArrays, Seed

_NARROWEST_GAP = 1e-8  # gmsh cannot tell closer nodes apart.


def mesh_polygon(area: Any, h: Any) -> Seed:
    """Triangles that tile a plain polygon, or that cover one with much detail finer than `h`."""
    if not area.boundary.is_simple:
        area = shapely.union(area, area)  # Puts a vertex on both rings where two touch.
    h = checked_size(h, 2)
    corners = shapely.get_coordinates(area)
    frame = Frame.around(corners).with_round_cells(h, np.ptp(corners, axis=0))
    area = shapely.transform(shapely.normalize(area), frame.to_unit)
    boundary = rings_of(area)
    size = Size.of(h, boundary, frame)
    for followed, outline in _outlines(area, boundary, size):
        clearance = _clearance(outline)
        if clearance > _NARROWEST_GAP:
            if seed := coarse_seed(followed, size, partial(_filled_coarsely, followed, size)):
                return seed
            break
    return Seed(filled(outline, size, clearance))


def _filled_coarsely(boundary: Skin, size: Size, coarse: Size) -> MeshArrays | None:
    outline = coarse_boundary(boundary, size, coarse)
    if outline is None or (clearance := _clearance(outline)) <= _NARROWEST_GAP:
        return None
    return filled(outline, coarse, clearance)


def _outlines(area: Any, boundary: Skin, size: Size) -> Iterator[tuple[Skin, Skin]]:
    """Shapes to mesh, from the most faithful to the most robust: as they are, and with edges near the size."""
    if not is_plain(boundary, size):
        boundary = rings_of(shapely.simplify(area, size.frame.rounding))  # Without collinear vertices.
    if is_plain(boundary, size):
        yield boundary, remeshed(boundary, size, loose=False)
    sizes = size(boundary.middles)
    # Long sides stay where they are, since boundary conditions are often placed by their coordinates.
    for detailed in (boundary.lengths < 2.13 * sizes, boundary.lengths > 0):
        if detailed.any():
            swollen = _swollen(area, boundary, detailed, sizes[detailed].min() / 20)
            outline = remeshed(rings_of(swollen), size, loose=True)
            yield outline, outline


def rings_of(area: Any) -> Skin:
    """The boundary of a polygon or multipolygon. Rings that touch share a node."""
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(area)))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    _, first, inverse = np.unique(points + 0.0, axis=0, return_index=True, return_inverse=True)
    numbers = first[inverse]
    real = (ring[:-1] == ring[1:]) & (numbers[:-1] != numbers[1:])
    return Skin(points, np.column_stack([numbers[:-1], numbers[1:]]), ring[1:]).keeping(real)


def _swollen(area: Any, boundary: Skin, segments: Booleans, distance: float) -> Any:
    """The area with a narrow band along the marked segments, which widens hairs and closes cracks."""
    ends = boundary.facets[segments]
    runs = np.cumsum(np.r_[False, ends[1:, 0] != ends[:-1, 1]])
    points = on_lattice(boundary.nodes[ends.ravel()], 2.0 ** np.floor(np.log2(distance / 21)))
    # The rounding and both simplifications together stay well within the band.
    lines = shapely.linestrings(points, indices=np.repeat(runs, 2))
    lines = shapely.simplify(lines, distance / 4, preserve_topology=False)
    bands = shapely.simplify(shapely.buffer(lines, distance, quad_segs=2), distance / 2)
    if not area.is_valid:  # Scaling rounds, and may pinch a hairline gap.
        area = shapely.make_valid(area, method="structure", keep_collapsed=False)
    return shapely.normalize(shapely.union(area, shapely.union_all(bands)))


def _clearance(boundary: Skin) -> float:
    return float(shapely.minimum_clearance(shapely.multilinestrings(boundary.corners)))
