"""Pictures, tables and effects leave a graded mesh's margin out."""

import meshio
import numpy as np
import pandas as pd
import pytest
import pyvista
import shapely
from cases import sample, with_unresolved
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull

import pdereg
from pdereg.base.parallel import together
from pdereg.field import Field
from pdereg.fit import result_of
from pdereg.geometry.basis import Basis
from pdereg.geometry.map_outline import outline_of
from pdereg.geometry.simplices import MARGIN_TAG, measures
from pdereg.physics.time_bases import Steady
from pdereg.plotting import sections
from pdereg.plotting.slicing import Slicing

POINTS, Z, _ = sample(150)


@pytest.fixture(scope="module")
def fit():
    model = pdereg.Model(pdereg.Domain.graded(POINTS, 300), pdereg.PDE([[2, 1], [1, 2]], reaction=1))
    return model.fit(POINTS, Z, lam=0.01)


def artist(figure, name):
    (found,) = figure.findobj(lambda artist: artist.get_gid() == name)
    return found


def drawn(figure):
    """The points and the triangles of the field."""
    mesh = artist(figure, "field")._triangulation
    return np.column_stack([mesh.x, mesh.y]), mesh.triangles


def polygon(domain):
    return shapely.multipoints(outline_of(domain).corners).convex_hull


def with_margin(domain, is_margin):
    """The same mesh, with the cells at whose centres `is_margin` holds as its margin."""
    mesh = domain.comm.bcast(domain.to_arrays())
    tags = np.where(is_margin(mesh["nodes"][mesh["cells"]].mean(axis=1)), 1, -1)
    changed = {"cell_tags": tags, "tag_names": {MARGIN_TAG: (domain.cell_dim, 1)}}
    return pdereg.Domain.from_arrays(**mesh | changed)


def test_every_map_fills_the_outline_and_no_more(fit, comm, folder):
    shape = polygon(fit.domain)
    assert shapely.contains_xy(shape, *POINTS.T).all() and shape.area < 0.5 * fit.domain.measure
    fit.save(folder / "fit.pdereg")
    figures = [each.plot() for each in (fit, pdereg.load(folder / "fit.pdereg"), fit.draws(1)[0])]
    figures += [fit.effect("field").plot(), fit.plot(kind="standard_error", draws=2)]
    residuals = fit.plot(kind="residuals")
    with together(comm):
        if comm.rank == 0:
            for figure in figures:
                assert measures(*drawn(figure)).sum() == pytest.approx(shape.area)
                assert shapely.contains_xy(shape.buffer(1e-6), *drawn(figure)[0].T).all()
            for figure in [*figures, residuals]:
                assert np.ptp(figure.axes[0].get_xlim()) == pytest.approx(1.05 * np.ptp(shape.bounds[::2]))
            assert shapely.contains_xy(shape, *artist(figures[0], "diffusion").get_offsets().T).all()


def test_the_mesh_is_shown_whole(fit, comm):
    figure, bounds = fit.domain.plot(), fit.domain.bounds
    with together(comm):
        if comm.rank == 0:
            assert len(artist(figure, "margin").get_paths()) == fit.domain.num_cells
            assert np.ptp(figure.axes[0].get_xlim()) > np.ptp(bounds[:, 0])


def test_clipping_keeps_values_and_leaves_no_seam_when_a_rank_has_only_margin(comm):
    domain = with_margin(pdereg.Domain.box([0, 0], [4, 1], 8), lambda centres: centres[:, 0] > 1.1)
    basis = Basis(domain, 2)
    patch, shape = sections.sheet(basis, basis.points @ [1, 3]), polygon(domain)
    with together(comm):
        if comm.rank == 0:
            assert_allclose(patch.values, patch.points @ [1, 3])
            lengths = np.linalg.norm(np.diff(patch.outline, axis=1), axis=2)
            assert patch.whole and lengths.sum() == pytest.approx(shape.length)


def test_a_thin_and_distant_solid_is_cut_at_its_outline(comm):
    lower, sides = np.array([5e5, 4e6, -20]), np.array([5000, 5000, 20])
    box = pdereg.Domain.box(lower, lower + sides, 6)
    domain = with_margin(box, lambda centres: np.abs((centres - lower) / sides - 0.5).max(axis=1) > 1 / 3)
    basis, outline = Basis(domain, 1), outline_of(domain)
    depth = basis.points[:, 2]
    slicing = Slicing(lower + 0.45 * sides, outline.bounds, np.eye(3), np.zeros(3))
    cuts = [sections.cross_section(basis, depth, slicing, 2), sections.isosurface(basis, depth, -11.0)]
    planes = ConvexHull((outline.corners - lower) / sides).equations
    figure = Field(basis, Steady(), *depths(basis)).plot(view="isosurfaces")
    with together(comm):
        if comm.rank == 0:
            for patch in cuts:
                ends = (patch.outline.reshape(-1, 3) - lower) / sides
                assert len(ends) > 0
                assert_allclose((ends @ planes[:, :3].T + planes[:, 3]).max(axis=1), 0, atol=1e-6)
            # The colours span the three layers of nodes that are on the map, of seven.
            assert_allclose(figure.axes[0].child_axes[0].get_ylim(), [-40 / 3, -20 / 3])


def depths(basis):
    own = basis.points[: basis.dofs.size, 2:]
    return own, np.zeros(len(own), dtype=bool)


def test_tables_and_effects_keep_to_the_map_but_predictions_do_not(fit, folder):
    shape = polygon(fit.domain)
    fit.write(folder / "grid.csv", grid=60)
    grid = pd.read_csv(folder / "grid.csv")
    for points in (grid[["x", "y"]].to_numpy(), fit.effect("field").x):
        assert shapely.contains_xy(shape.buffer(1e-6), *points.T).all()
        assert shapely.multipoints(points).convex_hull.area > 0.85 * shape.area
    assert_allclose(grid.f, fit.field(grid[["x", "y"]].to_numpy()), atol=1e-9)
    assert not shapely.contains_xy(shape, -0.3, 0.5) and np.isfinite(fit.predict([[-0.3, 0.5]])).all()


@pytest.mark.parametrize(("suffix", "degree"), [("vtu", 1), ("xdmf", 1), ("xdmf", 2)])
def test_paraview_gets_the_whole_mesh_and_its_margin(suffix, degree, folder):
    domain = with_margin(pdereg.Domain.box([0, 0], [1, 1], 4), lambda centres: centres[:, 0] > 0.75)
    pdereg.Model(domain, degree=degree).fit(POINTS, Z, lam=1).write(folder / f"fit.{suffix}")
    mesh = (
        pyvista.read(folder / "fit.vtu")
        if suffix == "vtu"
        else pyvista.from_meshio(meshio.read(folder / "fit.xdmf"))
    )
    assert mesh.n_cells == domain.num_cells
    assert_allclose(mesh.cell_data["margin"].ravel(), mesh.cell_centers().points[:, 0] > 0.75)


def test_standard_errors_from_draws_count_what_the_mesh_cannot_hold(fit, comm):
    result = result_of(fit)
    automatic = with_unresolved(fit, np.full(len(result.field.coefficients), 3.0))
    nodes = fit.effect("field").x
    added = 3 * fit.sigma2
    for variance, expected in (("bayesian", added), ("sampling", 0)):
        plain, draws = (each.draws(4, variance=variance) for each in (with_unresolved(fit, None), automatic))
        assert_allclose(draws.standard_error(nodes) ** 2, plain.standard_error(nodes) ** 2 + expected)
        assert_allclose(draws.standard_error_map()(nodes), draws.standard_error(nodes))
    figure = automatic.plot(kind="standard_error", draws=4)
    errors = automatic.draws(4).standard_error_map()(figure and drawn(figure)[0])
    with together(comm):
        if comm.rank == 0:
            assert_allclose(artist(figure, "field").get_array(), errors, rtol=1e-6)
