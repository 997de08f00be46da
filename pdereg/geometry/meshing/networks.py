"""From raw lines to a network of segments. Nothing here is collective.

The lines are laid end to end on one tape, so that a single number names a place on any of them. Each junction
is a pair of such positions that must become one node.
"""

from typing import Any

import numpy as np
import shapely

from pdereg.base.arrays import Booleans, Floats, Integers, as_floats, runs
from pdereg.base.errors import InputError
from pdereg.base.systems import Places
from pdereg.geometry.checks import positive_number
from pdereg.geometry.geography import Geography
from pdereg.geometry.lines import Lines, read_lines
from pdereg.geometry.seams import linked_groups
from pdereg.geometry.shapes import feature_column
from pdereg.geometry.simplices import MeshArrays, Seed, refuse_too_many, without_unused

_USUAL_NODES = 2000
_STEPS_IN_A_LINE = 3  # by default, in one of median length
_GAP_OF_LINE, _GAP_OF_EXTENT = 0.02, 0.005
_ROUNDING = 1e-9  # of the extent
_NO = ("", "no", "false", "f", "n", "0", "0.0", "none", "nan", "<na>")


def mesh_lines(source: Any, h: Any, *, gap: Any, snap: Any, bridges: Any, crs: Any) -> Seed:
    """See `Domain.from_lines`."""
    lines = read_lines(source, "lines")
    geography = Geography.for_source(Places(shapely.get_coordinates(lines.shapes), lines.crs), crs)
    shapes = geography.shapes(lines.shapes, lines.crs)
    lengths = shapely.length(shapes)
    extent = float(np.linalg.norm(np.ptp(shapely.get_coordinates(shapes), axis=0)))
    usual_h = min(
        lengths.sum() / _USUAL_NODES, max(np.median(lengths) / _STEPS_IN_A_LINE, lengths.mean() / 10)
    )
    h = float(usual_h) if h is None else positive_number(h, "h")
    refuse_too_many(lengths.sum() / h, f"h={h:g}", "Use a larger h.")
    if gap is None:
        gap = min(_GAP_OF_LINE * np.median(lengths), _GAP_OF_EXTENT * extent)
    elif as_floats(gap, "gap").any():
        gap = positive_number(gap, "gap")
    rounding = _ROUNDING * extent
    gap = max(float(gap), rounding)

    tape = _Tape(shapes, gap)
    is_bridge = _bridges(bridges, source, lines)
    may_cross = not (isinstance(bridges, bool | np.bool_) and bridges)
    junctions = [tape.loose_ends(is_bridge), tape.shared_vertices(is_bridge, rounding, may_cross)]
    if may_cross:
        junctions.append(tape.crossings(is_bridge))
    nodes, edges, line = tape.network(np.vstack(junctions))
    if not len(edges):
        raise InputError(f"gap={gap:g} closes up every line. Use a smaller one.")
    nodes, cells, edge = _subdivided(nodes, edges, h)
    # Closing a gap moves a line by up to that much, and points on it must still be found.
    snap = max(gap, h / 2) if snap is None else positive_number(snap, "snap")
    return Seed(MeshArrays(nodes, cells, cell_tags=lines.rows[line[edge]], snap=snap), crs=geography.crs)


def _bridges(given: Any, source: Any, lines: Lines) -> Booleans:
    """Whether each line was named as one."""
    if given is None or isinstance(given, bool | np.bool_):
        return np.zeros(len(lines.rows), dtype=bool)
    if isinstance(given, str):
        given = [str(value).strip().lower() not in _NO for value in feature_column(source, given, "lines")]
    flags = as_floats(given, "bridges")
    if flags.shape != (lines.source_size,) or not np.isin(flags, (0, 1)).all():
        raise InputError(
            f"bridges must be True, the name of a column, or true or false for each of the {lines.source_size:,} lines."
        )
    return flags[lines.rows] > 0


class _Tape:
    """Each method that finds junctions returns pairs (k, 2) of positions."""

    def __init__(self, shapes: Any, gap: float) -> None:
        vertices, line = shapely.get_coordinates(shapely.remove_repeated_points(shapes), return_index=True)
        self.vertices = vertices
        self.line = line
        self.gap = gap
        goes_on = line[1:] == line[:-1]
        steps = np.where(goes_on, np.linalg.norm(np.diff(vertices, axis=0), axis=1), 4 * gap)
        self.positions = np.append(0.0, np.cumsum(steps))
        self.is_end = ~(np.append(False, goes_on) & np.append(goes_on, False))
        self.starts = np.flatnonzero(goes_on)  # the first vertex of each straight piece
        self.pieces = shapely.STRtree(shapely.linestrings(vertices[self.starts[:, None] + np.arange(2)]))

    def loose_ends(self, is_bridge: Booleans) -> Floats:
        """The end of a line meets the nearest place of each line within the gap. A bridge is met at its ends only."""
        vertex, start, position, distance = self._near(np.flatnonzero(self.is_end), self.gap)
        is_elsewhere = np.abs(position - self.positions[vertex]) > 3 * self.gap
        ends = self.positions[self.is_end].reshape(-1, 2)[self.line[start]]
        is_open = ~is_bridge[self.line[start]] | (np.abs(ends - position[:, None]).min(axis=1) <= self.gap)
        order = np.argsort(distance, kind="stable")
        order = order[(is_elsewhere & is_open)[order]]
        keys = vertex[order] * len(is_bridge) + self.line[start[order]]
        nearest = order[np.unique(keys, return_index=True)[1]]
        return np.column_stack([self.positions[vertex], position])[nearest]

    def shared_vertices(self, is_bridge: Booleans, rounding: float, anywhere: bool) -> Floats:
        """An inner vertex meets those of other lines in its place, or lines that pass `anywhere` through it."""
        inner = np.flatnonzero(~self.is_end & ~is_bridge[self.line])
        vertex, start, position, _ = self._near(inner, rounding)
        on_vertex = (
            np.abs(self.positions[start[:, None] + np.arange(2)] - position[:, None]).min(axis=1) <= rounding
        )
        meets = (
            (start != vertex) & (start != vertex - 1) & ~is_bridge[self.line[start]] & (anywhere | on_vertex)
        )
        return np.column_stack([self.positions[vertex], position])[meets]

    def crossings(self, is_bridge: Booleans) -> Floats:
        pairs = self.starts[self.pieces.query(self.pieces.geometries, predicate="crosses")].T
        pairs = pairs[(pairs[:, 0] < pairs[:, 1]) & ~is_bridge[self.line[pairs]].any(axis=1)]
        directions = self.vertices[pairs + 1] - self.vertices[pairs]
        between = self.vertices[pairs[:, 1]] - self.vertices[pairs[:, 0]]
        turn = _cross(directions[:, 0], directions[:, 1])
        shares = _cross(between[:, None], directions[:, ::-1])[turn != 0] / turn[turn != 0, None]
        return self._along(pairs[turn != 0], shares)

    def network(self, junctions: Floats) -> tuple[Floats, Integers, Integers]:
        """The nodes, the edges in the direction of their lines, and the line of each edge."""
        stations = np.unique(np.append(junctions, self.positions[self.is_end]))
        close = np.flatnonzero(np.diff(stations) <= self.gap)
        pairs = np.vstack([np.searchsorted(stations, junctions), np.column_stack([close, close + 1])])
        groups = linked_groups(pairs, len(stations))
        bends = self._bends(stations)
        positions = np.append(stations, bends)
        node = np.append(groups, groups.max() + 1 + np.arange(len(bends)))
        nodes = np.column_stack(
            [
                np.bincount(node, np.interp(positions, self.positions, axis)) / np.bincount(node)
                for axis in self.vertices.T
            ]
        )
        order = np.argsort(positions)
        line = self.line[np.searchsorted(self.positions, positions[order], side="right") - 1]
        edges = np.column_stack([node[order][:-1], node[order][1:]])
        is_edge = (line[:-1] == line[1:]) & (edges[:, 0] != edges[:, 1])
        edges, line = edges[is_edge], line[1:][is_edge]
        firsts = np.sort(np.unique(np.sort(edges, axis=1), axis=0, return_index=True)[1])
        return *without_unused(nodes, edges[firsts]), line[firsts]

    def _bends(self, stations: Floats) -> Floats:
        """The inner vertices, but for those that would leave an edge much shorter than the gap."""
        inner = self.positions[~self.is_end]
        after = np.searchsorted(stations, inner)
        inner = inner[np.minimum(stations[after] - inner, inner - stations[after - 1]) > self.gap / 2]
        inner = inner[np.unique(inner // (self.gap / 2), return_index=True)[1]]
        return inner[np.diff(inner, prepend=-np.inf) > self.gap / 8]

    def _near(self, vertices: Integers, reach: float) -> tuple[Integers, Integers, Floats, Floats]:
        """Pairs of a vertex and the start of a piece within `reach`; the nearest position, and its distance."""
        which, piece = self.pieces.query(shapely.points(self.vertices[vertices]), "dwithin", reach)
        vertex, start = vertices[which], self.starts[piece]
        direction = self.vertices[start + 1] - self.vertices[start]
        offset = self.vertices[vertex] - self.vertices[start]
        share = np.clip(np.sum(offset * direction, axis=1) / np.sum(direction**2, axis=1), 0, 1)
        return (
            vertex,
            start,
            self._along(start, share),
            np.linalg.norm(offset - share[:, None] * direction, axis=1),
        )

    def _along(self, starts: Integers, shares: Floats) -> Floats:
        first, last = self.positions[starts], self.positions[starts + 1]
        return np.clip(first + shares * (last - first), first, last)


def _cross(left: Floats, right: Floats) -> Floats:
    return left[..., 0] * right[..., 1] - left[..., 1] * right[..., 0]


def _subdivided(nodes: Floats, edges: Integers, h: float) -> tuple[Floats, Integers, Integers]:
    """Each edge in equal cells no longer than h: the nodes, the cells, and the edge of each cell."""
    starts, ends = nodes[edges[:, 0]], nodes[edges[:, 1]]
    counts = np.maximum(np.ceil(np.linalg.norm(ends - starts, axis=1) / h - 1e-9), 1).astype(np.int64)
    edge, step = runs(np.zeros_like(counts), counts)
    is_new = step > 0
    first = np.where(is_new, len(nodes) + np.cumsum(is_new) - 1, edges[edge, 0])
    second = np.where(step == counts[edge] - 1, edges[edge, 1], np.roll(first, -1))
    points = starts[edge] + (step / counts[edge])[:, None] * (ends - starts)[edge]
    return np.vstack([nodes, points[is_new]]), np.column_stack([first, second]), edge
