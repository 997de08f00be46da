"""Cars that drive at random through the roads of each cell of a grid (Bernardi 2017, section 3.2).

Lengths are in cell sides and speeds are fractions of the top speed, so nothing here has units.

A link is a stretch of road within one cell, between junctions, dead ends or the cell's border. Link k is
driven forwards as lane 2k and backwards as lane 2k + 1. With short time steps, the mean square of a car's
displacements is proportional to ∫ v t tᵀ ds / ∫ ds / v, where v is its speed and t the road's direction.
Both integrals are known for each lane, so a car moves a whole lane at a time.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdereg.base.arrays import Booleans, Floats, Integers

# Coordinates are rounded to this many steps in a cell, so that rounding errors neither join nor part roads.
_LATTICE = 2**16
# 15 against 105 km/h.
_STARTING_SPEED = 1 / 7
# The distance over which a car reaches its top speed, or brakes from it.
_RAMP = 0.25
# Stops the cars that cannot leave their cell, or are lost in it.
_MOST_LANES = 100
_CARS_AT_ONCE = 250_000


@dataclass
class _Lanes:
    """Every array has one entry for each lane."""

    cell: Integers
    start: Integers  # the node where it starts; nodes are sorted by cell, and no two cells share one
    enters: Booleans  # whether it comes from another cell
    moment: Floats  # ∫ v t tᵀ ds, as (xx, xy, yy)
    time: Floats  # ∫ ds / v
    length: Floats


def simulate_traffic(
    lines: Any, shape: tuple[int, int], cars: int, seed: int
) -> tuple[Integers, Floats, Floats]:
    """Drive `cars` through each cell that has a road. Cell (i, j) is [i, i + 1) × [j, j + 1).

    Returns the flat indices of those m cells, the (m, 2, 2) mean squares of the cars' displacements, and
    the length of road in each.
    """
    lanes = _find_lanes(lines, shape)
    if lanes is None:
        return np.empty(0, dtype=int), np.empty((0, 2, 2)), np.empty(0)
    cells, cell_of_lane = np.unique(lanes.cell, return_inverse=True)
    order = np.argsort(lanes.start, kind="stable")
    shares = _starting_shares(lanes)[order]
    totals = np.bincount(cell_of_lane[order], shares)
    # The lanes of the k-th cell divide the interval [k, k + 1] in proportion to their shares.
    thresholds = np.cumsum(shares / totals[cell_of_lane[order]])
    # All cells use the same draws, so a cell's result depends on its own roads alone.
    draws = np.random.default_rng(seed).random((_MOST_LANES, cars))
    quantiles = (np.arange(cars) + 0.5 - 1 / np.pi) / cars  # off centre, so never on a threshold
    junctions = _Junctions(lanes.start)
    moments = np.empty((len(cells), 3))
    batches = min(len(cells), 1 + len(cells) * cars // _CARS_AT_ONCE)
    for batch in np.array_split(np.arange(len(cells)), batches):
        first_lanes = order[np.searchsorted(thresholds, (batch[:, None] + quantiles).ravel())]
        moments[batch] = _drive(lanes, junctions, first_lanes, draws).reshape(-1, cars, 3).mean(axis=1)
    return cells, moments[:, [[0, 1], [1, 2]]], np.bincount(cell_of_lane, lanes.length) / 2


class _Junctions:
    """The lanes that leave each node."""

    def __init__(self, start: Integers) -> None:
        self._sorted = np.argsort(start, kind="stable")
        degrees = np.bincount(start)
        self._degree = degrees[start]
        self._first = (np.cumsum(degrees) - degrees)[start]
        self._place = np.argsort(self._sorted) - self._first

    def turn(self, arriving: Integers, draws: Floats) -> Integers:
        """Any other road at the end of each lane with equal chances, or the way back at a dead end."""
        back = arriving ^ 1
        degree = self._degree[back]
        place = (self._place[back] + 1 + (draws * (degree - 1)).astype(int)) % degree
        return self._sorted[self._first[back] + place]


def _drive(lanes: _Lanes, junctions: _Junctions, lane: Integers, draws: Floats) -> Floats:
    """The mean square of each car's displacements, from its first `lane` until it leaves the cell."""
    moment = lanes.moment[lane]
    time = lanes.time[lane]
    driving = np.arange(len(lane))
    for draw in draws:
        stays = ~lanes.enters[lane ^ 1]
        driving = driving[stays]
        if len(driving) == 0:
            break
        lane = junctions.turn(lane[stays], draw[driving % len(draw)])
        moment[driving] += lanes.moment[lane]
        time[driving] += lanes.time[lane]
    return moment / time[:, None]


def _starting_shares(lanes: _Lanes) -> Floats:
    """One share for each way into a cell. Roads that no car could reach get two, like a through road."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    nodes = lanes.start.max() + 1
    graph = coo_array((lanes.length[::2], (lanes.start[::2], lanes.start[1::2])), shape=(nodes, nodes))
    part = connected_components(graph, directed=False)[1][lanes.start]
    is_reached = np.bincount(part, lanes.enters)[part] > 0
    return np.where(is_reached, lanes.enters, 2 * lanes.length / np.bincount(part, lanes.length)[part])


def _find_lanes(lines: Any, shape: tuple[int, int]) -> _Lanes | None:
    tails, heads, road = _cut_at_cells(*_noded_segments(lines, shape))
    corner = np.array(shape) * _LATTICE
    middles = (tails + heads) / 2
    index = np.minimum(middles // _LATTICE, np.array(shape) - 1).astype(int)
    is_inside = np.all((middles >= 0) & (middles <= corner), axis=1)
    if not is_inside.any():
        return None
    cell = np.where(is_inside, index[:, 0] * shape[1] + index[:, 1], -1)

    opens = (np.diff(road, prepend=-1) != 0) | (np.diff(cell, prepend=-2) != 0)
    link = np.cumsum(opens) - 1
    first = np.flatnonzero(opens)
    last = np.append(first[1:], len(link)) - 1
    places = np.stack([tails[first], heads[last]], axis=1).reshape(-1, 2).astype(np.int64)
    lane_cell = np.repeat(cell[first], 2)
    start = _labels(np.column_stack([lane_cell, places]))
    place = _labels(places)
    degree = np.bincount(start)[start]
    enters = np.bincount(place)[place] > degree
    # Two lanes from one node are where a ring road closes, which no car notices.
    stops = ~enters & (degree != 2)

    moment, time, length = _lane_integrals((heads - tails) / _LATTICE, link, enters | stops, stops)
    kept = lane_cell >= 0
    return _Lanes(
        cell=lane_cell[kept],
        start=start[kept],
        enters=enters[kept],
        moment=moment[kept],
        time=time[kept],
        length=length[kept],
    )


def _labels(rows: Integers) -> Integers:
    return np.unique(rows, axis=0, return_inverse=True)[1].ravel()


def _noded_segments(lines: Any, shape: tuple[int, int]) -> tuple[Floats, Floats, Integers]:
    """The ends of the straight segments on the lattice, in order along each road between two junctions."""
    import shapely

    nearby = shapely.clip_by_rect(lines, -1, -1, shape[0] + 1, shape[1] + 1)
    noded = shapely.union_all(shapely.transform(nearby, lambda points: points * _LATTICE), grid_size=1)
    # Normalising makes the result independent of the order and direction of the given lines.
    roads = shapely.get_parts(shapely.normalize(shapely.line_merge(noded)))
    vertices, road = shapely.get_coordinates(roads, return_index=True)
    joined = road[:-1] == road[1:]
    return vertices[:-1][joined], vertices[1:][joined], road[1:][joined]


def _cut_at_cells(tails: Floats, heads: Floats, road: Integers) -> tuple[Floats, Floats, Integers]:
    """Split segments where they cross a grid line, keeping their order."""
    every = np.arange(len(road))
    segments = [every, every]
    fractions = [np.zeros(len(road)), np.ones(len(road))]
    for tail, head in zip(tails.T / _LATTICE, heads.T / _LATTICE, strict=True):
        lowest = np.floor(np.minimum(tail, head)) + 1
        counts = np.maximum(np.ceil(np.maximum(tail, head)) - lowest, 0).astype(int)
        cut = np.repeat(every, counts)
        line = lowest[cut] + np.arange(len(cut)) - (np.cumsum(counts) - counts)[cut]
        segments.append(cut)
        fractions.append((line - tail[cut]) / (head - tail)[cut])
    segment = np.concatenate(segments)
    fraction = np.concatenate(fractions)
    order = np.lexsort((fraction, segment))
    segment, fraction = segment[order], fraction[order]
    points = np.rint(tails[segment] + fraction[:, None] * (heads - tails)[segment])
    kept = (segment[:-1] == segment[1:]) & np.any(points[:-1] != points[1:], axis=1)
    return points[:-1][kept], points[1:][kept], road[segment[1:][kept]]


def _lane_integrals(
    steps: Floats, link: Integers, starts_slowly: Booleans, stops: Booleans
) -> tuple[Floats, Floats, Floats]:
    """Each lane's moment, time and length. `stops` says whether cars brake for the node at its start."""
    sizes = np.hypot(*steps.T)
    products = steps[:, [0, 0, 1]] * steps[:, [0, 1, 1]] / sizes[:, None] ** 2
    length = np.bincount(link, sizes).astype(float)
    behind = np.cumsum(sizes) - sizes - (np.cumsum(length) - length)[link]
    moment = np.zeros((len(length), 2, 3))
    time = np.empty((len(length), 2))
    for way, driven in enumerate([behind, length[link] - behind - sizes]):
        # An end that is passed at speed is like a stop one ramp further away.
        before = np.where(starts_slowly[way::2][link], 0.0, _RAMP)
        after = np.where(stops[1 - way :: 2][link], 0.0, _RAMP)
        trip = before + length[link] + after
        ends = before + driven + [[0], [1]] * sizes
        np.add.at(moment[:, way], link, np.diff(_trip_integral(ends, trip, 1), axis=0).T * products)
        time[:, way] = np.bincount(link, np.diff(_trip_integral(ends, trip, -1), axis=0)[0])
    return moment.reshape(-1, 3), time.ravel(), np.repeat(length, 2)


def _trip_integral(distance: Floats, trip: Floats, power: int) -> Floats:
    """∫ vᵖ ds over the first `distance` of a trip between two stops."""
    half = trip / 2
    braking = _ramp_integral(half, power) - _ramp_integral(trip - np.maximum(distance, half), power)
    return _ramp_integral(np.minimum(distance, half), power) + braking


def _ramp_integral(distance: Floats, power: int) -> Floats:
    """∫ vᵖ ds from a stop, where v² grows in proportion to s until v is 1."""
    slope = (1 - _STARTING_SPEED**2) / _RAMP
    speed = np.sqrt(_STARTING_SPEED**2 + slope * np.minimum(distance, _RAMP))
    accelerating = 2 * (speed ** (power + 2) - _STARTING_SPEED ** (power + 2)) / (slope * (power + 2))
    return accelerating + np.maximum(distance - _RAMP, 0)
