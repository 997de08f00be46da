"""The estimator for scikit-learn."""

import numpy as np
import pandas as pd
import pytest
from cases import hills, sample, unit_box
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import check_estimator

import pdereg
from pdereg.sklearn import Regressor

POINTS, Z, COVARIATES = sample(200)
X = np.hstack([POINTS, COVARIATES])


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore::pdereg.FitWarning", "ignore::sklearn.exceptions.SkipTestWarning")
def test_the_estimator_checks():
    results = check_estimator(Regressor(unit_box(3), lam=1.0), on_fail=None)
    assert len(results) > 40
    assert {one["check_name"]: one["exception"] for one in results if one["status"] == "failed"} == {}


def test_it_is_the_model():
    domain = unit_box(6)
    regressor = Regressor(domain, coords=[2, 3], lam=0.01).fit(X[:, [2, 3, 0, 1]], Z)
    fit = pdereg.Model(domain).fit(POINTS, Z, COVARIATES, lam=0.01)
    mean, errors = regressor.predict(X[:, [2, 3, 0, 1]], return_std=True)
    np.testing.assert_allclose(regressor.coef_, [*fit.beta, np.nan, np.nan])
    np.testing.assert_allclose([mean, errors], [fit.fitted, fit.standard_error(POINTS, COVARIATES)])
    assert regressor.predict([[0, 0, 7, 0.5]]) == pytest.approx(fit.field([[1, 0.5]]))


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore::pdereg.FitWarning")
def test_searches_in_two_processes():
    search = GridSearchCV(Regressor(unit_box(8)), {"lam": [1e-7, 1e-3, 1e3]}, cv=3, n_jobs=2).fit(X, Z)
    assert search.best_params_ == {"lam": 1e-3} and np.isfinite(search.cv_results_["mean_test_score"]).all()
    scores = cross_val_score(Regressor(h=0.1), X, Z, cv=3, n_jobs=2)
    assert scores.min() > 0.95


def test_a_pipeline_with_every_level_encoded():
    table = pd.DataFrame(
        {"x": POINTS[:, 0], "y": POINTS[:, 1], "soil": np.where(COVARIATES[:, 0] > 0, "a", "b")}
    )
    z = hills(POINTS) + 2.0 * (table.soil == "a")
    columns = ColumnTransformer([("place", "passthrough", ["x", "y"]), ("soil", OneHotEncoder(), ["soil"])])
    pipeline = make_pipeline(columns, Regressor(h=0.1, lam=1e-4))
    with pytest.warns(pdereg.FitWarning, match="left out"):
        pipeline.fit(table, z)
    np.testing.assert_allclose(pipeline[-1].coef_, [np.nan, np.nan, 2, 0], atol=0.01)


def test_the_automatic_model_by_names():
    table = pd.DataFrame(X, columns=["east (m)", "north", "a b", "c"])[["a b", "east (m)", "north", "c"]]
    regressor = Regressor(unit_box(8), "auto", coords=["east (m)", "north"]).fit(table, Z)
    np.testing.assert_allclose(regressor.coef_, [1.5, np.nan, np.nan, -0.5], atol=0.05)
    np.testing.assert_allclose(regressor.predict(table), regressor.fit_.fitted)
