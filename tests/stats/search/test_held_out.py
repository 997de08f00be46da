"""λ and unknown terms by cross-validation, against refits without each fold."""

import numpy as np
import pandas as pd
import pytest
from cases import hills, sample, tracks, unit_box
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

from pdereg import PDE, InputError, Model, Splines, Unknown
from pdereg.fit import result_of
from pdereg.stats.fits import fit_at
from pdereg.stats.search.held_out import HeldOut, folds_for
from pdereg.stats.search.space import moved

POINTS, Z, X = sample(240)
GROUPS = (4 * POINTS).astype(int) @ [1, 4]
FAMILIES = ["gaussian", "binomial", "poisson", "negative_binomial", "gamma", "exponential"]


def response(family):
    rng = np.random.default_rng(1)
    mean = np.exp(1 + hills(POINTS) + 0.3 * X[:, 0])
    return {
        "gaussian": Z - X[:, 0] + 0.5 * X[:, 1],
        "binomial": rng.binomial(1, mean**2 / (10 + mean**2)),
        "poisson": rng.poisson(mean),
        "negative_binomial": rng.poisson(mean * rng.gamma(4, 0.25, 240)),
        "gamma": mean * rng.gamma(4, 0.25, 240),
        "exponential": mean * rng.exponential(size=240),
    }[family]


def held_out_of(fit):
    estimation = result_of(fit).source
    return HeldOut(estimation.state.problem, folds_for(estimation.survey, 0)), estimation.state


@pytest.mark.accuracy
@pytest.mark.parametrize(
    ("family", "solver"), [*((name, "direct") for name in FAMILIES), ("poisson", "iterative")]
)
def test_the_least_deviance_of_refits(family, solver):
    model = Model(unit_box(10), family=family, solver=solver)
    fit = model.fit(POINTS, response(family), X[:, 0], lam="cv", groups=GROUPS)
    held_out, state = held_out_of(fit)
    refitted = 240 * fit.cross_validate(5, groups=GROUPS).mean_deviance
    assert fit.criterion == "cv"
    least = held_out.loss(fit.lam, state.theta)
    if family != "negative_binomial":  # whose refits each find their own α
        assert least == pytest.approx(refitted, rel=1e-5)
    assert least < 1.002 * min(held_out.loss(fit.lam * factor, state.theta) for factor in (0.1, 0.5, 2, 10))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_gradient_against_finite_differences(family):
    model = Model(unit_box(6), PDE(Unknown()), family=family)
    held_out, state = held_out_of(model.fit(POINTS, response(family), X[:, 0], lam="reml"))
    tunables = state.problem.smoother.tunables
    direction = np.array([0.5, -1.0, 0.7])
    above, below = (
        held_out.evaluate(
            fit_at(
                state.problem,
                state.lam * np.exp(h * direction[0]),
                moved(state.theta, tunables, h * direction[1:]),
            ),
            [],
        ).value
        for h in (1e-4, -1e-4)
    )
    assert held_out.evaluate(state, tunables).gradient @ direction == pytest.approx(
        (above - below) / 2e-4, rel=1e-3
    )


@pytest.mark.accuracy
def test_an_unknown_diffusion():
    z = np.sin(9 * (POINTS[:, 0] + POINTS[:, 1])) + 0.2 * X[:, 0]
    z = z + 0.5 * np.sin(4 * (POINTS[:, 0] - POINTS[:, 1]))
    fit = Model(unit_box(16), PDE(Unknown())).fit(POINTS, z, lam="cv", groups=GROUPS)
    plain = Model(unit_box(16)).fit(POINTS, z, lam="cv", groups=GROUPS)
    assert fit.anisotropy.angle == pytest.approx(3 * np.pi / 4, abs=0.2)
    assert fit.cross_validate(5, groups=GROUPS).rmse < 0.8 * plain.cross_validate(5, groups=GROUPS).rmse


@pytest.mark.accuracy
def test_both_weights_of_a_model_with_time():
    times = POINTS[::-1, 0]
    z = hills(POINTS) + np.sin(6 * times) + 0.2 * X[:, 0]
    fit = Model(unit_box(6), time=Splines(5)).fit(POINTS, z, times=times, lam="cv")
    assert np.std(fit.fitted - z + 0.2 * X[:, 0]) < 0.2


def test_a_level_that_one_fold_holds_whole():
    alone = (GROUPS == 3).astype(float)
    fit = Model(unit_box(10)).fit(
        POINTS, hills(POINTS) + alone + 0.2 * X[:, 0], alone, lam="cv", groups=GROUPS
    )
    assert fit.beta[0] == pytest.approx(1, abs=0.3)


@pytest.mark.accuracy
@pytest.mark.filterwarnings("ignore::pdereg.FitWarning")
def test_blocks_match_the_wide_gaps_that_the_map_spans():
    points = sample(3000)[0]
    points = points[np.sin(11 * points[:, 0]) * np.sin(9 * points[:, 1]) > -0.05]
    points = np.vstack([points, np.column_stack([np.full(200, 0.5), np.linspace(0, 1, 200)])])
    fit = Model(unit_box(8)).fit(points, hills(points), lam="cv")
    folds = fit.cross_validate(5, groups="blocks").folds
    estimation = result_of(fit).source
    assert_array_equal(folds, estimation.survey.rows.gather(folds_for(estimation.survey, 0).fold))
    left_out = np.concatenate([KDTree(points[folds != k]).query(points[folds == k])[0] for k in range(5)])
    wanted = KDTree(points).query(np.random.default_rng(1).random((2000, 2)))[0]
    assert_allclose(np.quantile(left_out, [0.75, 0.9]), np.quantile(wanted, [0.75, 0.9]), rtol=0.4)
    assert np.quantile(left_out, 0.9) > 2 * np.quantile(KDTree(points).query(points, k=2)[0][:, 1], 0.9)


@pytest.mark.filterwarnings("ignore::pdereg.FitWarning")
@pytest.mark.parametrize("layout", ["shuffled", "crossing"])
def test_lines_are_left_out_whole(layout):
    points, z, line = tracks(seed=2)
    if layout == "crossing":
        points = np.where(line[:, None] % 2, points, points[:, ::-1])
    order = np.random.default_rng(0).permutation(len(z)) if layout == "shuffled" else np.arange(len(z))
    fit = Model(unit_box(6)).fit(points[order], z[order], lam=0.1)
    folds = fit.cross_validate(5, groups="blocks").folds
    assert all(len(set(folds[line[order] == one])) == 1 for one in range(8))


def test_groups_from_a_table_and_from_every_rank(comm):
    z = response("gaussian")
    table = pd.DataFrame(
        {"x": POINTS[:, 0], "y": POINTS[:, 1], "z": z, "hole": [f"DH-{one}" for one in GROUPS]}
    )
    model = Model(unit_box(10))
    fit = model.fit(POINTS, z, lam="cv", groups=table.hole)
    by_name = model.fit_table(table, "z ~ .", ("x", "y"), lam="cv", groups="hole")
    mine = table[comm.rank * 240 // comm.size : (comm.rank + 1) * 240 // comm.size]
    spread = model.fit_table(mine, "z ~ 1", ("x", "y"), lam="cv", groups="hole", distributed=True)
    assert by_name.names == []
    assert_allclose([by_name.lam, spread.lam], fit.lam, rtol=1e-6)
    assert by_name.predict(table[["x", "y"]]) == pytest.approx(fit.fitted)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam": "cv", "groups": GROUPS[:5]}, "one label for each of the 240 rows"),
        ({"lam": "cv", "groups": "hole"}, "one label for each of the 240 rows"),
        ({"lam": "cv", "groups": np.ones(240)}, "only one label"),
        ({"lam": "cv", "cascade_rho": [0.1]}, "does not use"),
    ],
)
def test_bad_groups(options, message):
    with pytest.raises(InputError, match=message):
        Model(unit_box(4)).fit(POINTS, Z, **options)
