"""Quantiles, and Student's errors."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray
from cases import grouped_table, hills, load, messages, unit_box
from scipy import stats

import pdereg
from pdereg import PDE, Dirichlet, Domain, InputError, Model, Splines, Unknown
from pdereg.base.rows import Rows
from pdereg.stats.order_statistics import weighted_quantile

PROBES = np.random.default_rng(9).random((1000, 2))


@pytest.fixture(scope="module")
def square():
    return unit_box(12)


def scattered(count, errors=lambda rng, count: 0.2 * rng.normal(size=count), seed=0, dim=2):
    rng = np.random.default_rng(seed)
    points = rng.random((count, dim))
    return points, hills(points) + errors(rng, count)


def error_of(fit, shift=0.0):
    return np.sqrt(np.mean((fit.field(PROBES) - hills(PROBES) - shift) ** 2))


@pytest.mark.tiny
def test_a_weighted_quantile_is_exact(comm):
    rng = np.random.default_rng(0)
    values = np.append(rng.standard_cauchy(200), [0.0, 0.0, -0.0, 1e300, -1e-300])
    weights = rng.integers(3, size=205).astype(float)
    rows = Rows.evenly(comm, 205)
    for share in (1e-9, 0.1, 0.5, 0.93, 1.0):
        expected = np.quantile(values, share, weights=weights, method="inverted_cdf")
        assert weighted_quantile(rows, values[rows.indices], weights[rows.indices], share) == expected


@pytest.mark.tiny
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_the_reference_quantiles(solver):
    case = load("quantile_2d")
    expected = case["expected"]
    domain = Domain.from_arrays(case["nodes"], case["cells"])
    model = Model(domain, family="quantile", quantile=case["quantiles"], solver=solver)
    fits = model.fit(case["points"], case["z"], case["covariates"], lam=case["lam_sum"])
    assert pytest.approx(np.array(expected["field"]), abs=1e-6) == fits.field(case["probes"]).T
    assert fits.beta == pytest.approx(np.array(expected["beta"]), abs=1e-6)
    assert fits.edf.tolist() == expected["interpolated"]
    assert [np.sum(fit.residuals < -1e-6) for fit in fits] == expected["below"]


def test_multigrid_finds_a_quantile_in_a_volume():
    points, z = scattered(1501, dim=3)
    cube = unit_box(12, 3)
    direct, iterative = (
        Model(cube, family="quantile", quantile=0.8, solver=solver).fit(points, z, lam=0.02)
        for solver in ("direct", "iterative")
    )
    assert iterative.fitted == pytest.approx(direct.fitted, abs=1e-4)
    assert abs(iterative.edf - direct.edf) <= 1  # a row may lie nearer to the fit than its error
    assert iterative.iterations < 100


@pytest.mark.accuracy
def test_cross_validation_finds_a_quantile_in_any_units(square):
    points, z = scattered(500)
    model = Model(square, family="quantile", quantile=0.8)
    fit, other = model.fit(points, z), model.fit(points, 1e6 * z + 1e7)
    shift = 0.2 * stats.norm.ppf(0.8)
    assert fit.criterion == "cv" and error_of(fit, shift) < 0.1
    assert other.lam * 1e6 == pytest.approx(fit.lam, rel=1e-4)
    assert (other.fitted - 1e7) / 1e6 == pytest.approx(fit.fitted, abs=1e-4)
    lower, upper = fit.interval(PROBES).T
    assert np.mean((lower < hills(PROBES) + shift) & (hills(PROBES) + shift < upper)) > 0.9
    assert np.mean(upper - lower) < 0.5
    assert model.fit(points, z, lam=fit.lam * np.array([1e-3, 1, 1e3])).lam == fit.lam


def test_a_quantile_ignores_how_wild_a_row_is(square):
    points, z = scattered(200)
    fits = []
    for size in (10.0, 1e12):
        z[:10] = size
        fits.append(Model(square, family="quantile").fit(points, z, lam=0.01))
    assert fits[1].fitted == pytest.approx(fits[0].fitted, abs=1e-6)


def test_weights_count_as_copies_and_the_boundary_holds(square):
    points, z = scattered(150)
    counts = np.arange(150) % 3 + 1
    model = Model(square, PDE(forcing=1.0, boundary=Dirichlet(0.5)), family="quantile", quantile=0.3)
    weighted, _ = messages(lambda: model.fit(points, z + 2, weights=counts, offset=2.0, lam=0.01))
    copied, _ = messages(lambda: model.fit(points.repeat(counts, axis=0), z.repeat(counts), lam=0.01))
    assert weighted.field(PROBES) == pytest.approx(copied.field(PROBES), abs=1e-5)
    assert weighted.field([(0, 0.3)]) == pytest.approx(0.5)


@pytest.mark.parametrize(("family", "wet"), [("quantile", 0.0), ("quantile", 0.2), ("student", 0.0)])
@pytest.mark.accuracy
def test_rows_that_mostly_tie(square, family, wet):
    points, z = scattered(200)
    z = np.where(np.arange(200) < 200 * wet, np.abs(z), 0.0)
    fit, _ = messages(lambda: Model(square, family=family).fit(points, z))
    assert np.median(np.abs(fit.field(PROBES))) < 0.02


@pytest.mark.parametrize("lam", [1e4, 1e7, 1e10])
def test_a_stiff_quantile_lies_along_the_tied_rows(square, lam):
    points, z = scattered(200)
    wet = np.maximum(z - np.median(z), 0.0)
    fit, _ = messages(lambda: Model(square, family="quantile", quantile=0.1).fit(points, wet, lam=lam))
    # A flat 0 has no penalty, so the minimum's loss is no larger. What the field may bend falls as 1/λ.
    residuals = wet - fit.fitted
    assert np.maximum(0.1 * residuals, -0.9 * residuals).sum() <= 0.1 * wet.sum() * (1 + 1e-7)
    assert fit.field(PROBES) == pytest.approx(0.0, abs=1 / lam + 1e-7)


@pytest.mark.parametrize(("dry", "lam"), [(0.45, "reml"), (0.8, "reml"), (0.93, "cv")])
@pytest.mark.accuracy
def test_a_quantile_finds_the_rain_among_dry_rows(square, dry, lam):
    points, z = scattered(400)
    level = np.quantile(z, dry)
    model = Model(square, family="quantile", quantile=0.9)
    fit, _ = messages(lambda: model.fit(points, np.maximum(z - level, 0.0), lam=lam))
    truth = np.maximum(hills(PROBES) + 0.2 * stats.norm.ppf(0.9) - level, 0.0)
    assert np.sqrt(np.mean((fit.field(PROBES) - truth) ** 2)) < 0.7 * truth.std()


@pytest.mark.parametrize("tied", [np.round, lambda z: np.maximum(z, np.quantile(z, 0.45))])
def test_ties_do_not_take_the_scale_of_student_to_zero(square, tied):
    points, z = scattered(400)
    z = tied(1.5 * z)
    wild = z + np.where(np.arange(400) < 20, 30.0, 0.0)
    clean, _ = messages(lambda: Model(square).fit(points, z))
    fit, _ = messages(lambda: Model(square, family="student").fit(points, wild))
    assert np.sqrt(np.mean((fit.field(PROBES) - clean.field(PROBES)) ** 2)) < 0.1


def test_student_without_noise_still_leaves_out_the_wild_rows(square):
    points, _ = scattered(300)
    z = points[:, 0] + np.where(np.arange(300) < 12, 5.0, 0.0)
    fit, said = messages(lambda: Model(square, family="student").fit(points, z))
    assert "scale could not be estimated" in said
    assert np.sqrt(np.mean((fit.field(PROBES) - PROBES[:, 0]) ** 2)) < 0.005


@pytest.mark.parametrize("seed", [47, 51, 84])
def test_steps_that_overshoot_do_not_go_to_and_fro(square, seed):
    points, z = scattered(300, lambda rng, count: 0.05 * rng.standard_cauchy(count), seed)
    fit, _ = messages(lambda: Model(square, family="student").fit(points, z, lam=1e-4))
    assert np.median(np.abs(fit.field(PROBES) - hills(PROBES))) < 0.05


def test_listed_quantiles_never_cross(square, folder):
    points, z = scattered(80)
    table = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": z})
    model = Model(square, family="quantile", quantile=[0.55, 0.45, 0.5])
    fits, _ = messages(lambda: model.fit_table(table, "z ~ 1", ("x", "y"), lam=0.003))
    alone = np.column_stack([fit.predict(PROBES) for fit in fits])
    assert (np.diff(alone[:, [1, 2, 0]]) < -1e-3).any()
    for values in (fits.predict(PROBES), fits.field(PROBES), fits.fitted):
        assert (np.diff(values[:, [1, 2, 0]]) >= 0).all()
    fits.save(folder / "fits")
    for copy in (pdereg.load(folder / "fits"), pickle.loads(pickle.dumps(fits))):
        assert copy.predict(table) == pytest.approx(fits.fitted)
        assert copy.summary() == fits.summary()
        assert copy[0].interval(table) == pytest.approx(fits[0].interval(table))
    fits.write(folder / "map.csv", grid=20)
    written = pd.read_csv(folder / "map.csv")
    assert (written.q0_45 <= written.q0_5 + 1e-12).all() and (written.q0_5 <= written.q0_55 + 1e-12).all()
    fits.plot(folder / "map.png")
    assert (folder / "map.png").stat().st_size > 5000


@pytest.mark.parametrize(("size", "seed"), [(3.0, 0), (-9999.0, 1), (20.0, 2)])
@pytest.mark.accuracy
def test_gross_outliers_raise_students_error_by_under_a_fifth(square, size, seed):
    points, z = scattered(600, seed=seed)
    clean = Model(square).fit(points, z)
    z[::20] += size
    assert error_of(Model(square, family="student").fit(points, z)) < 1.2 * error_of(clean)


@pytest.mark.parametrize(("df", "lowest", "highest"), [(2, 1.5, 2.7), (4, 3, 6), (1e6, 20, 101)])
@pytest.mark.accuracy
def test_the_degrees_of_freedom_are_estimated(square, df, lowest, highest):
    points, z = scattered(2500, lambda rng, count: 0.2 * rng.standard_t(df, count))
    fit = Model(square, family="student").fit(points[:1500], z[:1500])
    assert lowest < fit.df < highest
    assert np.sqrt(fit.sigma2) == pytest.approx(0.2, rel=0.1)
    lower, upper = fit.interval(points[1500:], kind="prediction", level=0.9).T
    assert np.mean((lower < z[1500:]) & (z[1500:] < upper)) == pytest.approx(0.9, abs=0.03)


def test_students_fit_has_no_units_and_is_saved_whole(square, folder):
    points, z = scattered(300, lambda rng, count: 0.2 * rng.standard_t(2, count))
    model = Model(square, family="student")
    fit, other = model.fit(points, z), model.fit(points, 1e-7 * z)
    assert [other.lam, other.df] == pytest.approx([fit.lam, fit.df], rel=1e-3)
    assert other.fitted * 1e7 == pytest.approx(fit.fitted, abs=1e-3)
    scale = float(fit.summary().split("the scale ")[1].split()[0])
    assert fit.loglik == pytest.approx(stats.t(fit.df, 0, scale).logpdf(fit.residuals).sum(), rel=1e-3)
    fit.save(folder / "fit")
    loaded = pdereg.load(folder / "fit")
    assert loaded.df == fit.df
    assert loaded.interval(points, kind="prediction") == pytest.approx(
        fit.interval(points, kind="prediction")
    )


@pytest.mark.parametrize("family", ["quantile", "student"])
@pytest.mark.accuracy
def test_a_formula_with_penalised_terms(family):
    table = grouped_table(400)
    table.loc[::25, "z"] += 50
    fit, _ = messages(
        lambda: Model(unit_box(8), family=family).fit_table(table, "z ~ a + s(depth) + (1|g)", ("x", "y"))
    )
    assert fit.beta[-1] == pytest.approx(1.5, abs=0.1)
    assert np.sqrt(np.mean((fit.fitted - table["mean"]) ** 2)) < 0.5


@pytest.mark.accuracy
@pytest.mark.parametrize("family", ["quantile", "student"])
@pytest.mark.parametrize("kind", ["time", "volume", "unknown"])
def test_any_penalty(family, kind):
    points, z = scattered(400, dim=3 if kind == "volume" else 2)
    times = np.linspace(0, 1, 400) if kind == "time" else None
    model = {
        "time": lambda: Model(unit_box(6), time=Splines(2), family=family),
        "volume": lambda: Model(unit_box(5, 3), family=family, solver="iterative"),
        "unknown": lambda: Model(unit_box(8), PDE(Unknown()), family=family),
    }[kind]()
    z[::20] += 30
    fit, _ = messages(lambda: model.fit(points, z, times=times, lam="reml"))
    assert np.sqrt(np.mean((fit.fitted - hills(points)) ** 2)) < 0.17


@pytest.mark.accuracy
def test_an_automatic_fit_withstands_outliers():
    points, z = scattered(200)
    z[::20] -= 999
    table = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": z})
    fit, _ = messages(
        lambda: pdereg.autofit(table, "z ~ 1", ("x", "y"), domain=unit_box(10), family="student")
    )
    assert np.sqrt(np.mean((fit.predict(PROBES) - hills(PROBES)) ** 2)) < 0.13


def test_what_these_families_cannot_do_is_refused(square):
    for quantile, message in [(0, "strictly between"), ([], "strictly between"), ([0.5, 0.5], "twice")]:
        with pytest.raises(InputError, match=message):
            Model(square, family="quantile", quantile=quantile)
    with pytest.raises(InputError, match="needs family='quantile'"):
        Model(square, quantile=0.5)
    points, z = scattered(100)
    with pytest.raises(InputError, match="60% of the responses are the same"):
        Model(square, family="student").fit(points, np.where(np.arange(100) < 60, 0, z))
    with pytest.warns(pdereg.FitWarning, match="Only 0.1 of 100 rows"):
        Model(square, family="quantile", quantile=0.999).fit(points, z, lam=1.0)
    fit = Model(square, family="quantile").fit(points, z, lam=0.01)
    with pytest.raises(InputError, match="Fit two"):
        fit.interval(points, kind="prediction")
    with pytest.raises(InputError, match="cross_validate"):
        fit.loo()
    assert 0.05 < fit.cross_validate(3).mean_deviance < 0.15
    assert np.isnan(fit.loglik) and "Pinball loss" in fit.summary()


def test_maps_of_quantiles_have_their_covariates(square, folder, comm):
    points, z = scattered(80)
    table = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "a": np.cos(np.arange(80))})
    model = Model(square, family="quantile", quantile=[0.55, 0.45])
    fits, _ = messages(
        lambda: model.fit_table(table.assign(z=z + 3 * table.a), "z ~ a", ("x", "y"), lam=0.003)
    )
    fits.write(folder / "map.csv", grid=9, covariates={"a": 10})
    fits.write(folder / "map.nc", resolution=0.1, covariates={"a": 10})
    with xarray.open_dataset(folder / "map.nc") as raster:
        cells = raster.to_dataframe().reset_index()
    for written in (pd.read_csv(folder / "map.csv"), cells):
        expected = fits.predict(written[["x", "y"]].assign(a=10))
        assert written[["q0_55", "q0_45"]].to_numpy() == pytest.approx(expected, abs=1e-5)
    figure = fits.plot(covariates={"a": 10})
    assert comm.rank > 0 or min(figure.axes[-1].get_ylim()) > 25

    fits.write(folder / "alone.nc", resolution=0.1)
    with xarray.open_dataset(folder / "alone.nc") as raster:
        cells = raster.to_dataframe().reset_index()
    expected = fits.predict(cells[["x", "y"]].assign(a=table.a.mean()))
    assert cells[["q0_55", "q0_45"]].to_numpy() == pytest.approx(expected, abs=1e-5)
