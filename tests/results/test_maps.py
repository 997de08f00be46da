"""What is shown is the prediction in the response's units, and a fit does not change after it is made."""

from contextlib import suppress
from pathlib import Path

import dolfinx
import meshio
import numpy as np
import pandas as pd
import pytest
import pyvista
from cases import hills, sample, unit_box
from matplotlib.text import Text
from numpy.testing import assert_allclose

import pdereg
from pdereg import PDE, Model

POINTS, Z, X = sample(200)
TABLE = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "a": 5 + X[:, 0]})
TABLE["count"] = np.random.default_rng(0).poisson(np.exp(2 + hills(POINTS) + 0.3 * TABLE.a))


@pytest.fixture(scope="module")
def counts():
    return Model(unit_box(6), family="poisson").fit_table(TABLE, "count ~ a + I(a**2)", ("x", "y"), lam=0.1)


def at_mean(points):
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "a": TABLE.a.mean()})


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
def test_paraview_gets_the_prediction_also_from_a_saved_fit(counts, folder, suffix):
    counts.save(folder / "fit")
    pdereg.load(folder / "fit").write(folder / f"map{suffix}")
    mesh = meshio.read(folder / f"map{suffix}")
    assert_allclose(mesh.point_data["prediction"].ravel(), counts.predict(at_mean(mesh.points)))
    assert_allclose(mesh.point_data["f"].ravel(), counts.field(mesh.points[:, :2]), atol=1e-10)
    if suffix == ".vtu":
        held = pyvista.read(folder / "map.vtu").field_data
        assert_allclose(held["a (held at its mean)"], TABLE.a.mean())
    else:
        assert "Held at the mean over the fitted rows: a" in (folder / "map.xdmf").read_text()


def test_the_picture_is_of_the_prediction_and_says_what_it_holds(counts, comm):
    nodes = np.mgrid[0:7, 0:7].reshape(2, -1).T / 6
    expected = {"response": counts.predict(at_mean(nodes)), "link": counts.field(nodes)}
    for scale, values in expected.items():
        figure = counts.plot(**({"scale": scale} if scale == "link" else {}))
        if comm.rank == 0:
            shown = figure.findobj(lambda one: one.get_gid() == "field")[0].get_array()
            assert_allclose([shown.min(), shown.max()], [values.min(), values.max()], rtol=1e-6)
            words = " ".join(one.get_text() for one in figure.findobj(Text))
            assert ("Held at the mean" in words) == (scale == "response")


def test_draws_and_exceedance_agree_with_the_interval(counts):
    rows = at_mean(POINTS[:5])
    draws = counts.draws(800)
    lower, upper = counts.interval(rows, level=0.8).T
    for row in range(5):
        chances = [draws.exceedance(limit[row], POINTS[row : row + 1])[0] for limit in (lower, upper)]
        assert_allclose(chances, [0.9, 0.1], atol=0.05)
    assert_allclose(draws[3](POINTS[:5]), counts.predict(rows), rtol=0.5)
    assert_allclose(draws[3](rows[["a", "y", "x"]]), draws[3](POINTS[:5]), rtol=1e-12)
    assert (draws.exceedance(upper.max(), rows.assign(a=9)) > 0.5).any()


def test_fits_of_earlier_formats_are_shown_with_their_intercept(folder):
    for path in sorted((Path(__file__).parents[1] / "saved").glob("version_*.pdereg")):
        fit = pdereg.load(path)
        if (
            isinstance(fit, pdereg.Fit) and "glm" not in path.name
        ):  # its map is of the rate, without the offset
            fit.write(folder / "map.csv")
            shown = pd.read_csv(folder / "map.csv").prediction
            assert np.nanmin(fit.fitted) < shown.median() < np.nanmax(fit.fitted), path.name


def test_a_density_on_a_grid_adds_up_to_its_count():
    points = np.vstack([np.random.default_rng(0).normal(0.5, 0.04, (300, 2)), POINTS])
    density = Model(unit_box(12)).density(points)
    assert density.grid(0.005).intensity.sum().item() * 0.005**2 == pytest.approx(500, rel=5e-3)


def scribble(value):
    if isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.flags.writeable:
        value[...] = 77.0


def test_nothing_given_or_given_out_changes_a_fit(folder):
    domain = unit_box(4)
    diffusion = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("Lagrange", 1)))
    diffusion.x.array[:] = 1
    transport = np.array([0.5, 1.0])
    given = {"covariates": X.copy(), "weights": 1 + POINTS[:, 0], "offset": POINTS[:, 1].copy()}
    points, z = POINTS.copy(), Z.copy()
    fit = Model(domain, PDE(diffusion, transport)).fit(points, z, lam=0.01, **given)

    def answers(fit):
        return np.r_[
            fit.predict(POINTS, X, offset=0),
            fit.standard_error(POINTS[:3]),
            fit.fitted,
            fit.residuals,
            fit.beta,
            fit.cross_validate(3).rmse,
        ]

    before = answers(fit)
    for value in (points, z, transport, diffusion.x.array, *given.values(), fit.f.x.array):
        scribble(value)
    for owner in (fit, fit.domain):
        for name in dir(owner):
            if not name.startswith("_"):
                with suppress(pdereg.InputError):
                    scribble(getattr(owner, name))
    fit.save(folder / "fit")
    assert_allclose(answers(fit), before)
    assert_allclose(pdereg.load(folder / "fit").standard_error(POINTS[:3]), before[200:203])


@pytest.mark.parametrize("threshold", [np.arange(5.0), np.nan, "120"])
def test_a_threshold_is_one_number(counts, threshold):
    with pytest.raises(pdereg.InputError, match="threshold must be one number"):
        counts.draws(5).exceedance(threshold, POINTS[:5])
