"""With a log link, an integral region's mean is the integral of exp f."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import shapely
from cases import criterion_called, hills, sample, state_before_search, unit_box
from dense import Mesh, Ridge
from numpy.testing import assert_allclose

import pdereg
from pdereg import PDE, Domain, FitWarning, Model, Parabolic, Regions, Splines, Unknown
from pdereg.fit import result_of
from pdereg.io.saved import saving
from pdereg.stats.fits import fit_at
from pdereg.stats.search.space import moved

# The counts are rough on purpose, so that f varies within the regions.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The data are overdispersed", "ignore:Where there are no data", "ignore:The fit is dominated"
)

MESH = Mesh(6)
EDGES = [0, 0.1, 0.25, 0.45, 0.7, 1]
SPANS = list(pairwise(EDGES))
BOXES = [shapely.box(a, c, b, d) for a, b in SPANS for c, d in SPANS]
TOTALS = Regions(BOXES, "integral")
SQUARE = Regions([shapely.box(0, 0, 1, 1)], "integral")
RNG = np.random.default_rng(0)
X, OFFSET = RNG.normal(size=(25, 1)), RNG.uniform(0, 1, 25)
DENSITY = 600 * np.exp(2 * hills(shapely.get_coordinates(shapely.centroid(BOXES))))
Z = 1 + RNG.poisson(DENSITY * shapely.area(BOXES) * np.exp(0.3 * X[:, 0] + OFFSET) * RNG.gamma(9, 1 / 9, 25))


def model(family="poisson", pde=None, **options):
    return Model(Domain.from_arrays(MESH.nodes, MESH.cells), pde or PDE(), family=family, **options)


def dense_totals(f):
    """The integral of exp f over each box, and the gradient of its logarithm, by a fine midpoint rule."""
    grid = (np.mgrid[:150, :150].reshape(2, -1).T + 0.5) / 150
    totals, gradients = [], []
    for box in BOXES:
        lower, upper = np.reshape(box.bounds, (2, 2))
        basis = MESH.basis(lower + grid * (upper - lower))
        values = np.exp(basis @ f)
        totals.append(box.area * values.mean())
        gradients.append(values @ basis / values.sum())
    return np.array(totals), np.array(gradients)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_the_fit_and_its_errors_match_dense_algebra(family, solver):
    lam = 1e-2 if family == "poisson" else 1e-5
    fit = model(family, solver=solver).fit(TOTALS, Z, X, offset=OFFSET, lam=lam)
    f = fit.field(MESH.nodes)
    totals, gradient = dense_totals(f)
    assert_allclose(fit.fitted, totals * np.exp(X @ fit.beta + OFFSET), rtol=1e-4)
    assert_allclose(fit.predict(TOTALS, X, offset=OFFSET), fit.fitted, rtol=1e-10)
    weights = fit.fitted if family == "poisson" else shapely.area(BOXES)
    pull = gradient.T @ (weights * (Z / fit.fitted - 1))
    assert_allclose(pull, lam * MESH.penalty() @ f, atol=1e-3 * np.abs(pull).max())
    ridge = Ridge(X, gradient, lam * MESH.penalty(), weights)
    assert fit.edf == pytest.approx(np.trace(ridge.hat), rel=1e-4)
    variances = fit.sigma2 * np.diag(ridge.hat) / weights
    assert_allclose(fit.standard_error(TOTALS, X) ** 2, variances, rtol=1e-3)
    assert_allclose(fit.interval(TOTALS, X, offset=OFFSET).prod(axis=1), fit.fitted**2, rtol=1e-9)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("rows", ["points", "mean", "integral"])
def test_predictions_add_up(rows, degree):
    where = sample(25)[0] if rows == "points" else Regions(BOXES, rows)
    fit = model(degree=degree).fit(where, Z, lam=1.0)
    disc = shapely.Point(0.4, 0.5).buffer(0.3)
    parts = fit.predict(Regions([disc, shapely.box(0, 0, 1, 1) - disc], "integral"))
    assert_allclose([parts.sum(), fit.predict(TOTALS).sum()], fit.predict(SQUARE)[0], rtol=1e-7)
    assert_allclose(fit.field(TOTALS), fit.field(Regions(BOXES)) * shapely.area(BOXES))
    if rows == "integral":
        assert parts.sum() == pytest.approx(Z.sum(), rel=1e-7)


@pytest.mark.parametrize("time", [Splines(4), Splines(np.linspace(0, 3, 5), periodic=True), Parabolic(4)])
def test_totals_add_up_in_time(time):
    spans = np.repeat([[0, 1.3], [1.3, 2], [2, 3]], 25, axis=0)
    z = np.r_[Z, Z[::-1] // 2, Z]
    fit = Model(unit_box(3), family="poisson", time=time).fit(
        Regions(BOXES * 3, "integral"), z, times=spans, lam=(1.0, 1.0)
    )
    whole = fit.predict(TOTALS, times=[[0, 3]] * 25)
    assert_allclose(whole, fit.fitted.reshape(3, 25).sum(axis=0), rtol=1e-5)
    assert fit.fitted.sum() == pytest.approx(z.sum(), rel=1e-7)
    rate = fit.predict(SQUARE, times=[[1.4999, 1.5001]]) / 2e-4
    assert_allclose(fit.predict(SQUARE, times=1.5), rate, rtol=1e-4)


def test_cells_of_a_volume():
    groups = Regions(np.array_split(np.arange(6 * 27), 25), "integral")
    fit = Model(unit_box(3, 3), family="poisson").fit(groups, Z, lam=0.1)
    assert fit.predict(Regions([np.arange(6 * 27)], "integral"))[0] == pytest.approx(Z.sum(), rel=1e-8)


@pytest.mark.parametrize("criterion", ["deviance", "gcv", "reml"])
@pytest.mark.parametrize("timed", [False, True])
def test_the_criteria_have_exact_slopes(criterion, timed):
    options = {"times": np.arange(25) * 7 % 25} if timed else {}
    pde = PDE(transport=[1, 0]) if timed else PDE(Unknown())
    fitter = Model(unit_box(4), pde, family="poisson", time=Splines(2) if timed else None)
    state = state_before_search(lambda: fitter.fit(TOTALS, Z, X, offset=OFFSET, **options), lam=1e-2)
    tunables = state.problem.smoother.tunables
    theta = state.theta if timed else {"diffusion": np.array([0.3, -0.2])}

    def at(step):
        trial = fit_at(state.problem, state.lam * np.exp(step[0]), moved(theta, tunables, step[1:]), state)
        return criterion_called(criterion)(trial, tunables)

    steps = 1e-3 * np.eye(2 if timed else 3)
    slopes = [(at(step).value - at(-step).value) / 2e-3 for step in steps]
    assert_allclose(at(0 * steps[0]).gradient, slopes, rtol=1e-3, atol=1e-4)


def test_states_of_one_smoother_stay_usable_and_know_rows_without_weight():
    fit = model().fit(TOTALS, Z, lam=1e-2)
    full = result_of(fit).source.state
    rows = full.problem.rows
    held = np.arange(25) % 4 == 0
    fold = fit_at(replace(full.problem, weights=np.where(held, 1e-10, 1.0)[rows.indices]), 1e-2, {}, full)
    rest = model().fit(TOTALS[~held], Z[~held], lam=1e-2)
    assert_allclose(np.exp(rows.gather(fold.eta)), rest.predict(TOTALS), rtol=1e-6)
    assert_allclose([full.edf, fold.edf], [model().fit(TOTALS, Z, lam=1e-2).edf, rest.edf], rtol=1e-6)
    assert_allclose(rows.gather(full.field_at_rows), fit.field(Regions(BOXES)))


def test_left_out_rows_are_predicted_as_totals():
    fit = model().fit(TOTALS, Z, X, offset=OFFSET, lam=1e3)
    ratios = (Z - fit.loo()) / fit.cross_validate(25).predicted
    assert np.median(np.abs(ratios - 1)) < 2e-3  # one Newton step against the whole way


def test_a_shared_island_is_part_of_its_total():
    nodes = np.vstack([MESH.nodes, 2 + MESH.nodes / 5])
    domain = Domain.from_arrays(nodes, np.vstack([MESH.cells, MESH.cells + 36]))
    regions = Regions([BOXES[0] | shapely.box(2, 2, 3, 3), *BOXES[1:]], "integral")
    with pytest.warns(FitWarning, match="do not determine 1"):
        fit = Model(domain, family="poisson").fit(regions, Z, lam=0.1)
    assert_allclose(fit.predict(regions), fit.fitted, rtol=1e-9)
    assert_allclose(fit.field([[2.1, 2.1]]), fit.field(Regions(BOXES[:1])))


def test_saved_fits_keep_their_meaning(folder, monkeypatch):
    fit = model().fit(TOTALS, Z, lam=0.1)
    fit.save(folder / "new.pdereg")
    assert_allclose(pdereg.load(folder / "new.pdereg").predict(TOTALS), fit.fitted, rtol=1e-7)
    write = saving.write_archive

    def write_without_the_key(path, document):
        write(path, {key: value for key, value in document.items() if key != "integrates_exp"})

    monkeypatch.setattr(saving, "write_archive", write_without_the_key)
    fit.save(folder / "old.pdereg")
    assert_allclose(pdereg.load(folder / "old.pdereg").predict(TOTALS), np.exp(fit.field(TOTALS)))
