"""Regions, and the integrals of the basis over them."""

import pickle

import dolfinx
import numpy as np
import pytest
import shapely

from pdereg import InputError, datasets
from pdereg.domain import Domain
from pdereg.geometry.regions import Regions, integrate_basis


def integrals(domain, regions, function=lambda x: 1 + 0 * x[0], degree=1):
    """The integral of the function's interpolant over each region, and each one's number of entries."""
    comm = domain.comm
    space = dolfinx.fem.functionspace(domain.mesh, ("Lagrange", degree))
    first, last = (len(regions) * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    rows, columns, values = integrate_basis(domain, space, regions[first:last], first)
    owned = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
    field = np.concatenate(comm.allgather(function(owned.T)))
    repeats = len(rows) - np.unique([rows, columns], axis=1).shape[1]
    assert comm.allreduce(repeats) == 0
    sums, counts = (np.bincount(rows, weights, len(regions)) for weights in (values * field[columns], None))
    return comm.allreduce(sums), comm.allreduce(counts)


def box_integral(x0, y0, x1, y1):
    """Of x² + xy."""
    return (x1**3 - x0**3) / 3 * (y1 - y0) + (x1**2 - x0**2) * (y1**2 - y0**2) / 4


@pytest.mark.parametrize("cells", [1, 7])
def test_quadratics_are_integrated_exactly(cells):
    tiny, outer, hole, apart = (
        (0.3, 0.31, 0.31, 0.33),
        (0.1, 0.1, 0.8, 0.9),
        (0.5, 0.6, 0.52, 0.7),
        (0.9, 0, 1, 0.4),
    )
    shapes = [
        shapely.box(*tiny),
        shapely.box(*outer) - shapely.box(*hole),
        shapely.box(*outer) | shapely.box(*apart),
        [(0.45, -1), (0.45, 0.6), (3, 0.6), (3, -1)],
    ]
    expected = [
        box_integral(*tiny),
        box_integral(*outer) - box_integral(*hole),
        box_integral(*outer) + box_integral(*apart),
        box_integral(0.45, 0, 1, 0.6),
    ]
    domain = Domain.box([0, 0], [1, 1], cells)
    found, _ = integrals(domain, Regions(shapes), lambda x: x[0] ** 2 + x[0] * x[1], degree=2)
    assert found == pytest.approx(expected, rel=1e-12)


def test_linear_fields_far_from_the_origin():
    origin = np.array([441871.0, 6329700.0])
    disc = shapely.Point(origin + np.array([4.2, 5.7])).buffer(3)
    local = shapely.transform(disc, lambda points: points - origin)
    domain = Domain.box(origin, origin + 16, 8)
    assert integrals(domain, Regions([disc]))[0] == pytest.approx(local.area, rel=1e-13)
    moment = integrals(domain, Regions([disc]), lambda x: x[1] - origin[1])[0]
    assert moment == pytest.approx(local.area * local.centroid.y, rel=1e-9)


def test_counties_tile_the_state():
    regions, counties = Regions(datasets.path("nc_sids")), datasets.nc_sids().geometry
    assert (len(regions), regions.names[0]) == (100, "Ashe")
    found, _ = integrals(Domain.from_polygon(counties, h=0.15), regions, lambda x: x[0])
    assert found == pytest.approx(
        shapely.area(counties) * shapely.get_x(shapely.centroid(counties)), rel=1e-11
    )


def test_empty_outside_and_touching_regions_have_no_entries():
    shapes = [
        shapely.Polygon(),
        shapely.box(2, 2, 3, 3),
        shapely.box(1, 0, 2, 1),
        [],
        shapely.box(0, 0, 1, 1),
    ]
    domain = Domain.box([0, 0], [1, 1], 3)
    assert (integrals(domain, Regions(shapes))[1] > 0).tolist() == [False, False, False, False, True]
    assert not len(integrals(domain, Regions([]))[0])


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("cells", "sizes", "mean_heights"),
    [
        ([[0, 1, 2, 3], [0, 1, 2, 4]], [1 / 6, 1 / 3], [1 / 4, -1 / 2]),
        ([[0, 1, 3], [0, 2, 4]], [0.5, 1], [1 / 3, -2 / 3]),
    ],
    ids=["solid", "surface"],
)
def test_lists_of_cells_and_tags(cells, sizes, mean_heights, degree):
    nodes = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, -2]]
    domain = Domain.from_arrays(nodes, cells, cell_tags=[8, 5], tag_names={"top": (len(cells[0]) - 1, 8)})
    top, bottom = np.multiply(sizes, mean_heights)
    for regions in (Regions([[1], [0, 0], range(2)]), Regions.from_tags([5, "top", ["top", 5]])):
        assert integrals(domain, regions, lambda x: x[2], degree)[0] == pytest.approx(
            [bottom, top, top + bottom]
        )


def test_bad_regions_are_named_on_every_rank():
    square, cube = Domain.box([0, 0], [1, 1], 2), Domain.box([0, 0, 0], [1, 1, 1], 1)
    bow_tie = shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])
    for domain, regions, message in (
        (square, Regions([[0], bow_tie], names=["a", "b"]), r"Region 'b' \(row 1\).*at \(0.5, 0.5\)"),
        (square, Regions([[0], [1], [3, 8]]), "Region 2 lists cells 8, .* 0 to 7"),
        (square, Regions([shapely.Point(0, 0)]), "Region 0 holds a Point"),
        (square, Regions.from_tags(["clay"]), "Region 'clay'.*no cell tags"),
        (cube, Regions([[0], shapely.box(0, 0, 1, 1)]), "Region 1 is a polygon.*solid"),
    ):
        with pytest.raises(InputError, match=message):
            integrals(domain, regions)


@pytest.mark.serial
def test_selections_keep_names_and_kind():
    regions = pickle.loads(pickle.dumps(Regions([[0], shapely.box(0, 0, 1, 1), [2, 3]], kind="integral")))
    assert regions[1:].names == regions[[False, True, True]].names == ("1", "2")
    assert (regions[np.array([2, 0])].names, regions[:1].kind) == (("2", "0"), "integral")
    assert len(regions[3:]) == len(regions[[]]) == 0
    assert pickle.loads(pickle.dumps(Regions.from_tags([[1, "sand"]]))).names == ("1+sand",)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0]], "sum"), "kind must be"),
        (([[0]], "mean", ["a", "b"]), "one name for each of the 1"),
        (([0, 1],), r"shapes\[0\] must be a polygon or a list"),
        (([[0.5]],), "whole numbers"),
        (([[True, False]],), "mask"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        Regions(*arguments)
