"""Pictures, checked through what their artists and pixels hold."""

import gc
import os
import weakref
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
import shapely
import ufl
from cases import hills, sample, unit_box
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.text import Text
from scipy.spatial.transform import Rotation

import pdereg
from pdereg.base.parallel import together
from pdereg.fit import result_of
from pdereg.geometry.aspect import aspect_tensor
from pdereg.geometry.basis import Basis
from pdereg.geometry.simplices import measures
from pdereg.plotting import marks, offscreen, patches, sections
from pdereg.plotting.slicing import Slicing

POINTS, Z, COVARIATES = sample(150)
TENSOR = np.array([[2.5, 1.5], [1.5, 2.5]])


def artists(figure, name):
    return figure.findobj(lambda artist: artist.get_gid() == name)


def artist(figure, name):
    (found,) = artists(figure, name)
    return found


def words(figure):
    return " ".join(text.get_text() for text in figure.findobj(Text))


def corners(figure):
    """The points of the drawn field."""
    mesh = artist(figure, "field")._triangulation
    return np.column_stack([mesh.x, mesh.y])


def values(figure, name):
    return np.asarray(artist(figure, name).get_array())


def area(patch):
    return measures(patch.points, patch.cells).sum()


@pytest.fixture
def check(comm):
    """Run a test's assertions where the figure is, and fail on all ranks together."""

    def run(figure, assertions):
        with together(comm):
            assert (figure is None) == (comm.rank > 0)
            assert figure is None or assertions(figure) in (None, True)

    return run


@pytest.fixture(scope="module")
def fit():
    pde = pdereg.PDE(diffusion=TENSOR, transport=lambda p: p * [1, -1])
    return pdereg.Model(unit_box(4), pde, degree=2).fit(POINTS, Z, COVARIATES, lam=1e-3)


@pytest.fixture(scope="module")
def solid():
    points = sample(100, 3)[0]
    return pdereg.Model(unit_box(3, 3)).fit(points, 1 + points[:, 2], lam=1e-4)


def test_map_shows_the_field_the_data_and_the_physics(fit, folder, comm, check):
    figure = fit.plot(folder / "map.png", title="Hills")
    means = COVARIATES.mean(axis=0)
    exact = fit.field(figure and corners(figure)) + means @ fit.beta

    def assertions(figure):
        assert values(figure, "field") == pytest.approx(exact)
        assert np.asarray(artist(figure, "data").get_offsets()) == pytest.approx(POINTS)
        adjusted = np.clip(Z - (COVARIATES - means) @ fit.beta, *artist(figure, "field").get_clim())
        assert values(figure, "data") == pytest.approx(adjusted)
        ellipses, arrows = artist(figure, "diffusion"), artist(figure, "transport")
        assert ellipses.get_widths() / ellipses.get_heights() == pytest.approx(2)
        assert ellipses.get_angles() % 180 == pytest.approx(45)
        assert np.column_stack([arrows.U, -arrows.V]) == pytest.approx(arrows.XY)
        assert "Hills" in words(figure) and imread(folder / "map.png").std() > 0.1

    check(figure, assertions)


def changed(fit, **changes):
    return pdereg.Fit(replace(result_of(fit), **changes))


def test_estimated_terms_are_drawn(fit, check):
    pde = pdereg.PDE(pdereg.Unknown(), pdereg.Unknown(times=[1, 2]))
    fit = changed(fit, parameters={"diffusion": np.diag([1.0, 9.0]), "transport": 3.0}, pde=pde)

    def assertions(figure):
        assert artist(figure, "diffusion").get_angles() % 180 == pytest.approx(90)
        assert np.allclose(artist(figure, "transport").V, 6)

    check(fit.plot(), assertions)
    fit = changed(fit, pde=None)
    check(fit.plot(), lambda figure: bool(artists(figure, "diffusion")) and not artists(figure, "transport"))


def test_ufl_terms_use_the_estimates_of_their_parameters(fit, check):
    speed = pdereg.Parameter(fit.domain, "speed", (1, 100))
    pde = pdereg.PDE(transport=speed * ufl.SpatialCoordinate(fit.domain.mesh))
    fit = changed(fit, parameters={"speed": 2.0}, pde=pde)

    def assertions(figure):
        arrows = artist(figure, "transport")
        assert np.abs(arrows.U - 2 * arrows.X).max() < 0.35 and not artists(figure, "diffusion")

    check(fit.plot(), assertions)


def test_counts_over_regions_are_rates(check):
    nodes, cells = [[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]]
    domain = pdereg.Domain.from_arrays(nodes, cells, cell_tags=[1, 2])
    regions = pdereg.Regions([shapely.box(0, 0, 0.5, 0.5), [0], [1]])
    fit = pdereg.Model(domain, family="poisson").fit(regions, [4, 12, 0], offset=np.log([2, 3, 4]), lam=0.01)
    figure = fit.plot(limits=(0, 10))
    rates = fit.predict(figure and corners(figure), offset=0)

    def assertions(figure):
        assert values(figure, "field") == pytest.approx(rates)
        assert values(figure, "data") == pytest.approx([2, 4, 0])
        assert artist(figure, "data").get_offsets()[1].tolist() == pytest.approx([2 / 3, 1 / 3])
        assert [shapely.Polygon(p.vertices).area for p in artist(figure, "regions").get_paths()] == [
            0.25,
            0.5,
            0.5,
        ]

    check(figure, assertions)
    check(fit.plot(scale="link"), lambda figure: "log scale" in words(figure))
    check(
        fit.plot(kind="residuals"),
        lambda figure: np.allclose(values(figure, "regions"), fit.deviance_residuals),
    )


def test_panels_over_time_have_dates_and_their_own_data(check):
    days = np.datetime64("2024-03-01") + 7 * (np.arange(150) % 3)
    model = pdereg.Model(unit_box(3), time=pdereg.Splines(3))
    fit = model.fit(POINTS, hills(POINTS) + np.arange(150) % 3, times=days, lam=(1e-3, 1.0))

    def assertions(figure):
        assert [axes.get_title() for axes in figure.axes[:3]] == ["2024-03-01", "2024-03-08", "2024-03-15"]
        assert np.asarray(artists(figure, "data")[1].get_offsets()) == pytest.approx(POINTS[1::3])
        assert len({field.get_clim() for field in artists(figure, "field")}) == 1

    check(fit.plot(), assertions)
    figure = fit.at("2024-03-10").plot()
    exact = fit.field(figure and corners(figure), "2024-03-10")
    check(figure, lambda figure: np.allclose(values(figure, "field"), exact))
    check(fit.plot(kind="residuals"), lambda figure: "time" in words(figure))


def test_other_kinds(fit, check):
    curve = fit.gcv_curve
    check(fit.plot(kind="gcv"), lambda figure: np.allclose(artist(figure, "gcv").get_ydata(), curve.gcv))
    pairs = np.column_stack([fit.fitted, fit.residuals])
    check(
        fit.plot(kind="residuals"),
        lambda figure: np.allclose(artist(figure, "residuals").get_offsets(), pairs),
    )
    check(fit.domain.plot(), lambda figure: len(figure.axes[0].collections[0].get_paths()) == 32)
    check(fit.plot(kind="mesh"), lambda figure: "25 nodes, 32 triangles" in words(figure))
    figure = fit.plot(kind="standard_error", scale="link", draws=8, seed=3)
    errors = fit.draws(8, seed=3).standard_error_map()(figure and corners(figure))
    check(
        figure,
        lambda figure: np.allclose(values(figure, "field"), errors) and "error of 25%" in words(figure),
    )


def test_islands_without_data_and_constant_fields(check):
    nodes = [[0, 0], [1, 0], [0, 1], [2, 0], [3, 0], [2, 1]]
    domain = pdereg.Domain.from_arrays(nodes, [[0, 1, 2], [3, 4, 5]])
    with pytest.warns(pdereg.FitWarning, match="no data"):
        fit = pdereg.Model(domain).fit(POINTS / 2, np.full(150, 7.0), lam=1.0)

    def assertions(figure):
        field = artist(figure, "field")
        assert corners(figure)[field._triangulation.triangles, 0].max() == 1
        assert field.get_clim() == pytest.approx((6.65, 7.35)) and "Grey: no data" in words(figure)

    check(fit.plot(), assertions)


def test_ranks_without_cells_or_rows(comm, check):
    triangle = pdereg.Domain.from_arrays([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
    mine = slice(None if comm.rank == comm.size - 1 else 0)
    fit = pdereg.Model(triangle, degree=2).fit(POINTS[mine] / 2, Z[mine], lam=1.0, distributed=True)
    check(fit.plot(), lambda figure: np.allclose(artist(figure, "data").get_offsets(), POINTS / 2))
    tetrahedron = pdereg.Domain.from_arrays(np.vstack([np.zeros(3), np.eye(3)]), [[0, 1, 2, 3]])
    basis = Basis(tetrahedron, 2)
    parts = [sections.skin(tetrahedron), sections.cross_section(basis, basis.points[:, 0], upright(0.5), 0)]
    parts.append(sections.isosurface(basis, basis.points[:, 0], 0.5))
    check(
        parts if comm.rank == 0 else None,
        lambda parts: np.allclose([*map(area, parts)], [1.5 + 0.75**0.5, 0.125, 0.125]),
    )


def test_large_data_and_meshes_are_thinned(fit, check, monkeypatch):
    monkeypatch.setattr(marks, "_MOST_MARKS", 50)
    check(fit.plot(), lambda figure: "of 150" in words(figure) and 48 <= len(values(figure, "data")) <= 52)
    monkeypatch.setattr(patches, "MOST_TRIANGLES", 100)
    monkeypatch.setitem(patches._COARSE_BINS, 2, 10)
    figure = unit_box(40).plot()
    check(
        figure,
        lambda figure: len(figure.axes[0].collections[0].get_paths()) < 300 and "too small" in words(figure),
    )


def upright(position):
    """Slices of the unit cube through a point on its diagonal."""
    return Slicing(np.full(3, position), np.outer([0, 1], np.ones(3)), np.eye(3), np.zeros(3))


@pytest.mark.parametrize("dip", [0, 15])
def test_the_layers_of_a_thin_solid_show(check, dip):
    turn = Rotation.from_euler("y", dip, degrees=True).as_matrix()
    unit = sample(200, 3)[0]
    points = unit * [4000, 3000, 10] @ turn.T
    domain = pdereg.Domain.around(points, h=(1000, 1000, 2))
    fit = pdereg.Model(domain, pdereg.PDE(aspect_tensor(domain))).fit(points, unit[:, 2], lam=1e-3)

    def shows_layers(figure):
        section = figure.axes[2]
        is_filled = np.ptp(section.get_ylim()) < 16
        has_all_layers = np.ptp(section.collections[0].get_array()) > 0.9
        return is_filled and has_all_layers and "Thickness drawn 100 times" in words(figure)

    check(fit.plot(), shows_layers)
    check(domain.plot(), lambda figure: "Thickness drawn" in words(figure))


@pytest.mark.parametrize("position", [0.0, 0.37, 0.5, 1.0])
def test_slices_are_exact_for_quadratic_elements(comm, position):
    basis = Basis(unit_box(2, 3), 2)
    patch = sections.cross_section(basis, np.sum(basis.points**2, axis=1), upright(position), 1)
    assert comm.bcast(area(patch)) == pytest.approx(1)
    assert patch.points[:, 1] == pytest.approx(position)
    assert patch.values == pytest.approx(np.sum(patch.points**2, axis=1))


@pytest.mark.parametrize(("cells", "degree"), [(12, 1), (6, 2)])
def test_isosurface_of_a_ball_is_closed(comm, cells, degree):
    basis = Basis(unit_box(cells, 3), degree)
    patch = sections.isosurface(basis, np.sum((basis.points - 0.5) ** 2, axis=1), 0.16)
    assert comm.bcast(area(patch)) == pytest.approx(4 * np.pi * 0.16, rel=0.03)
    assert len(patch.outline) == 0


def colour_at(figure, height):
    image = np.asarray(artist(figure, "scene").get_array())[..., :3]
    return image[int((1 - height) * len(image)), int(0.3 * image.shape[1])] / 255


def test_solid_is_sliced_and_rendered_in_silence(solid, check, capfd):
    def assertions(figure):
        assert [axes.get_title() for axes in figure.axes[1:4]] == ["z = 0.25", "y = 0.5", "x = 0.5"]
        assert np.allclose(artists(figure, "field")[0].get_array(), 1.25, atol=0.05)
        low, high = colour_at(figure, 0.15), colour_at(figure, 0.85)
        assert low[2] > low[0] + 0.3 and high[0] > high[2] + 0.3
        assert not capfd.readouterr().err

    check(solid.plot(through=(0.5, 0.5, 0.25), camera=(-90, 0), cmap="coolwarm"), assertions)


def test_isosurfaces_are_where_their_levels_are(solid, check):
    def assertions(figure):
        red = np.ptp(np.asarray(artist(figure, "scene").get_array())[..., :3], axis=2) > 80
        assert 0.2 < np.nonzero(red)[0].mean() / len(red) < 0.35 and "Isosurfaces at 1.8" in words(figure)

    check(solid.plot(levels=1.8, camera=(-90, 10), cmap="coolwarm"), assertions)


def test_surface(check):
    nodes = 5e6 + np.array([[0, 0, 0], [1, 0.1, 0], [1, 0.1, 1], [0, 0, 1]])
    fit = pdereg.Model(pdereg.Domain.from_arrays(nodes, [[0, 1, 2], [0, 2, 3]])).fit(
        nodes, [1, 1, 2, 2], lam=1e-3
    )
    figure = fit.plot(camera=(-90, 0), cmap="coolwarm")
    check(figure, lambda figure: (colour_at(figure, 0.1).argmax(), colour_at(figure, 0.9).argmax()) == (2, 0))


def test_missing_renderer_is_named_on_all_ranks(solid, monkeypatch):
    monkeypatch.setattr(offscreen, "_loads", lambda library: False)
    for name in ("DISPLAY", "VTK_DEFAULT_OPENGL_WINDOW"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(pdereg.InputError, match="libosmesa6"):
        solid.plot()
    assert "VTK_DEFAULT_OPENGL_WINDOW" not in os.environ


@pytest.mark.serial
def test_nothing_is_kept_or_changed(fit):
    backend = matplotlib.get_backend(auto_select=False)
    figure = weakref.ref(fit.plot())
    gc.collect()
    assert figure() is None and matplotlib.get_backend(auto_select=False) == backend


def test_drawing_into_given_axes(fit, check):
    own = Figure()
    left, right = own.subplots(1, 2)
    figure = fit.plot(ax=right, data=False, physics=False)
    check(figure, lambda figure: figure is own and not left.collections and not artists(own, "data"))
    check(figure, lambda figure: artist(figure, "field").axes is right)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "pie"}, "kind must be one of"),
        ({"path": "gcv"}, "pass kind='gcv'"),
        ({"path": "absent/map.png"}, "no such folder"),
        ({"colour": "red"}, "not an option"),
        ({"view": "isosurfaces"}, "is for solids"),
        ({"times": 1}, "has no time"),
        ({"limits": (2, 1)}, "low, high"),
        ({"cmap": "plaid"}, "colour map"),
        ({"kind": "standard_error", "draws": 0}, "draws must be"),
    ],
)
def test_bad_options_are_refused_on_all_ranks(fit, options, message):
    with pytest.raises(pdereg.InputError, match=message):
        fit.plot(**options)
