"""What a rank holds or is sent must follow its own share, and not the whole problem."""

import tracemalloc
from unittest import mock

import numpy as np
import pytest
import shapely
from cases import messages, sample, unit_box
from dense import Mesh
from mpi4py import MPI
from numpy.testing import assert_allclose

from pdereg import Domain, InputError, Model, Regions, Splines
from pdereg.geometry import cutting
from pdereg.geometry.distribution import piece_of
from pdereg.geometry.geodesics import longest_way
from pdereg.geometry.locate import Locator

pytestmark = pytest.mark.tiny

WORLD = MPI.COMM_WORLD


def archipelago(count):
    """Unit squares, of which number k starts at x = 2k."""
    one = Mesh(3)
    nodes = np.vstack([one.nodes + np.array([2 * k, 0]) for k in range(count)])
    return Domain.from_arrays(nodes, np.vstack([one.cells + k * len(one.nodes) for k in range(count)]))


def peak_bytes(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_no_array_has_a_column_for_each_island(family):
    islands, count = 400, 40_000
    points, _, x = sample(count)
    island = np.arange(count) % islands
    points[:, 0] += 2 * island
    z = (np.random.default_rng(1).random(count) < 0.5) * 1.0
    model = Model(archipelago(islands), family=family)

    def work():
        fit = model.fit(points, z, x, lam=1e6, trace=2)
        return fit, fit.edf

    (fit, edf), peak = peak_bytes(work)
    assert peak < count * islands * 8 / WORLD.size / 2
    assert edf == pytest.approx(islands + 2, abs=0.1)
    assert_allclose(np.bincount(island, fit.residuals), 0, atol=1e-5)


def test_many_tied_islands_each_follow_their_own_region():
    count = 20
    shapes = []
    for k in range(0, count, 2):
        shapes += [shapely.box(2 * k, 0, 2 * k + 1, 0.5), shapely.box(2 * k, 0.5, 2 * k + 1, 1)]
        shapes[-1] |= shapely.box(2 * k + 2, 0, 2 * k + 2.2, 0.2)
    fit, said = messages(lambda: Model(archipelago(count)).fit(Regions(shapes), np.arange(count), lam=0.01))
    assert "do not determine 10 of" in said
    hosts = Regions([shapely.box(2 * k, 0.5, 2 * k + 1, 1) for k in range(0, count, 2)])
    assert_allclose(fit.field([[2 * k + 0.5, 0.5] for k in range(1, count, 2)]), fit.field(hosts), atol=1e-9)


def test_a_snapped_point_goes_only_to_ranks_that_may_be_nearest():
    locator = Domain.box([0, 0], [12, 1], [48, 4]).locator
    points = np.column_stack([np.linspace(0.1, 11.9, 200), np.full(200, 1.01)])
    with mock.patch.object(Locator, "_search", autospec=True, side_effect=Locator._search) as search:
        found = locator.nearest(points)
    assert_allclose(found.miss, 0.01)
    assert WORLD.allreduce(sum(len(call.args[1]) for call in search.call_args_list)) < 1.05 * 200 * WORLD.size


def test_a_rank_gets_only_its_part_of_a_long_border():
    domain = Domain.box([0, 0], [12, 1], [48, 4])
    along = np.linspace(0, 12, 6001)
    shape = shapely.Polygon([(12, 0), (0, 0), *zip(along, 0.6 + 0.1 * np.sin(40 * along), strict=True)])
    corners = domain.mesh.geometry.x[:, :2][domain.mesh.geometry.dofmaps[0]]
    _, areas = cutting._polygons_near(domain, corners, {0: shape} if WORLD.rank == 0 else {})
    assert shapely.get_num_coordinates(areas).sum() < 1.2 * len(along) / WORLD.size
    points = sample(40)[0] * [12, 1]
    ones = Model(domain).fit(points, np.ones(40), lam=1.0)
    assert_allclose(ones.field(Regions([shape], "integral")), shape.area, rtol=1e-12)


def test_the_longest_way_crosses_the_ranks():
    """A spiral passes from one rank to another again and again, and a second part is shorter."""
    turns = np.linspace(np.pi, 7 * np.pi, 400)
    line = shapely.LineString(np.column_stack([turns * np.cos(turns), turns * np.sin(turns)]))
    shape = line.buffer(0.5, cap_style="flat") | shapely.box(30, 0, 35, 5)
    shared, alone = (
        longest_way(comm, piece_of(Domain.from_polygon(shape, h=1.0, comm=comm).mesh))
        for comm in (WORLD, MPI.COMM_SELF)
    )
    assert shared == pytest.approx(alone, rel=1e-12)
    assert shared == pytest.approx(line.length, rel=0.05)


@pytest.mark.parametrize(
    ("limit", "value", "message"),
    [
        ("_MOST_GLOBAL", 200, "250 unknowns.*64-bit"),
        ("_MOST_GLOBAL", 280, "300 rows.*64-bit"),
        ("_MOST_OWN", 1000, "One rank would hold.*more ranks"),
    ],
)
def test_what_32_bits_cannot_number_is_refused(limit, value, message):
    points, z, _ = sample(300)
    model = Model(unit_box(4), time=Splines(3))
    with mock.patch(f"pdereg.solvers.matrix.{limit}", value), pytest.raises(InputError, match=message):
        model.fit(points, z, times=points[:, 0], lam=(1.0, 1.0))
