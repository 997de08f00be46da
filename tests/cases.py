"""The reference cases as models, and simulated data that several tests share."""

import copy
import json
import warnings
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import cKDTree

import pdereg
from pdereg.estimation.estimation import Estimation
from pdereg.fit import result_of
from pdereg.smoother import starting_theta
from pdereg.stats.fits import fit_at
from pdereg.stats.search.criteria import log_deviance, log_gcv
from pdereg.stats.search.reml import Reml
from pdereg.stats.search.request import Choice
from pdereg.stats.search.space import moved


def load(name):
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())


def affine(entries):
    constant, along_x, along_y = np.array(entries, dtype=float)
    return lambda p: constant + np.multiply.outer(p[:, 0], along_x) + np.multiply.outer(p[:, 1], along_y)


def model_of(case, **options):
    terms = {name: case[name] for name in ("diffusion", "transport", "reaction") if name in case}
    terms |= {name: affine(entries) for name, entries in case.get("affine", {}).items()}
    if "dirichlet" in case:
        terms["boundary"] = pdereg.Dirichlet(lambda p: 0.4 * p[:, 1], where=lambda p: np.isclose(p[:, 0], 0))
    if case.get("time") == "coefficient":
        options["time"] = pdereg.Splines(case["knots"], penalty="coefficient")
    elif case.get("time") == "parabolic":
        tree, initial = cKDTree(case["nodes"]), np.array(case["initial"])
        options["time"] = pdereg.Parabolic(case["knots"], initial=lambda p: initial[tree.query(p)[1]])
    domain = pdereg.Domain.from_arrays(case["nodes"], case["cells"])
    family = case.get("family", "gaussian")
    return pdereg.Model(
        domain, pdereg.PDE(**terms, weight=1), degree=case.get("degree", 1), family=family, **options
    )


def fit_of(case, lam=None, **options):
    where = pdereg.Regions(case["regions"]) if "regions" in case else case["points"]
    if lam is None:
        lam = tuple(case["lam"]) if "time" in case else case["lam"]
    return model_of(case, **options).fit(
        where, case["z"], case.get("covariates"), lam=lam, times=case.get("times")
    )


def unit_box(cells, dim=2, **options):
    return pdereg.Domain.box([0] * dim, [1] * dim, cells, **options)


def hills(points):
    return np.sin(5 * points[:, 0]) * np.cos(4 * points[:, 1]) + points[:, -1] ** 2


def sample(count, dim=2, noise=0.2, seed=0):
    """Points in the unit box, noisy `hills` plus 1.5·x₀ − 0.5·x₁, and those two covariates."""
    rng = np.random.default_rng(seed)
    points, covariates = rng.random((count, dim)), rng.normal(size=(count, 2))
    return points, hills(points) + covariates @ [1.5, -0.5] + noise * rng.normal(size=count), covariates


def tracks(lines=8, along=80, seed=0):
    """Rows along lines, whose errors vary slowly along each: the points, z, and each row's line."""
    rng = np.random.default_rng(seed)
    line = np.repeat(np.arange(lines), along)
    points = np.column_stack(
        [(line + rng.random(lines)[line]) / lines, np.tile(np.linspace(0, 1, along), lines)]
    )
    slow = gaussian_filter1d(rng.normal(size=(lines, along)), 2.0, axis=1).ravel()
    return points, hills(points) + 0.7 * slow / slow.std() + 0.1 * rng.normal(size=len(points)), line


def messages(work):
    """What `work()` returns, and all that it warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pdereg.FitWarning)
        result = work()
    return result, " ".join(str(warning.message) for warning in caught)


def criterion_called(name):
    return {
        "deviance": log_deviance,
        "gcv": log_gcv,
        "reml": lambda state, wanted: Reml(wanted).sloped(state),
    }[name]


def state_before_search(fitting, lam=0.004):
    """A fit of the problem that `fitting()` would search, at some λ and θ."""
    problems = []

    def unsearched(problem, request, survey):
        problems.append(problem)
        return Choice(fit_at(problem, lam, starting_theta(problem.smoother.tunables)))

    with (
        mock.patch("pdereg.estimation.estimation.choose", unsearched),
        mock.patch("pdereg.estimation.estimate.checked", lambda choice, *_: choice),
        mock.patch.object(Estimation, "examined", return_value=[]),
    ):
        fitting()
    tunables = problems[0].smoother.tunables
    step = 0.3 * np.cos(np.arange(sum(len(tunable.start) for tunable in tunables)))
    return fit_at(problems[0], lam, moved(starting_theta(tunables), tunables, step))


def grouped_table(count, levels=12, seed=0):
    """A field, a smooth of `depth`, a coefficient of `a` that varies, and an intercept for each `g`: `mean` and `z`."""
    rng = np.random.default_rng(seed)
    x, y, depth = rng.random((3, count)) * [[1], [1], [100]]
    a = rng.normal(size=count)
    g = rng.integers(levels, size=count)
    mean = (
        hills(np.column_stack([x, y]))
        + np.sin(depth / 15)
        + a * (1 + 2 * x * y)
        + 0.5 * rng.normal(size=levels)[g]
    )
    columns = {"x": x, "y": y, "depth": depth, "a": a, "g": g, "mean": mean}
    return pd.DataFrame(columns | {"z": mean + 0.3 * rng.normal(size=count)})


def with_unresolved(fit, variances):
    """The same fit, with other variances for the detail below its mesh."""
    source = copy.copy(result_of(fit).source)
    source.unresolved = variances
    return pdereg.Fit(replace(result_of(fit), source=source))
