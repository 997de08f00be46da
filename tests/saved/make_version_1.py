"""Make the files version_1_<kind>.pdereg, and record in version_1.json what each live fit answered.

This must be run at commit 0684897 (release 0.1.0), on one rank: `python tests/saved/make_version_1.py`.
The files stand for those that users of that release hold, so never make them again with later code.
tests/release/test_saved_files.py puts the same questions, `answers`, to the loaded fits.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import pdereg

HERE = Path(__file__).parent
FIGURES = (
    *("n", "lam", "rho", "criterion", "edf", "gcv", "sigma2", "dispersion", "deviance"),
    *("names", "beta", "beta_covariance", "parameters", "family", "link", "solver", "iterations", "probes"),
)
BY_ROW = ("fitted", "residuals", "deviance_residuals", "pearson_residuals")


def unit_box(cells, dim=2):
    return pdereg.Domain.box([0] * dim, [1] * dim, cells)


def hills(points):
    return np.sin(4 * points[:, 0]) * np.cos(3 * points[:, 1])


# Each of these returns a fit, and new rows at which to ask it.


def glm(rng):
    points, depth, effort = rng.random((120, 2)), rng.normal(size=120), rng.uniform(4, 12, 120)
    soil = np.resize(["clay", "peat", "sand"], 120)
    count = rng.poisson(effort * np.exp(hills(points) + 0.3 * depth + 0.5 * (soil == "sand")))
    table = {"x": points[:, 0], "y": points[:, 1], "depth": depth, "soil": soil}
    table |= {"effort": effort, "count": count}
    model = pdereg.Model(unit_box(5), family="poisson")
    fit = model.fit_table(table, "count ~ scale(depth) + C(soil)", ("x", "y"), offset="log(effort)")
    new = {"x": [0.1, 0.5, 0.9], "y": [0.8, 0.5, 0.3], "depth": [-1, 0, 1]}
    return fit, {"table": new | {"soil": ["sand", "clay", "peat"], "effort": [1, 5, 10]}}


def splines(rng):
    points, days = rng.random((150, 2)), rng.integers(0, 91, 150)
    z = hills(points) + np.sin(days / 15) + 0.2 * rng.normal(size=150)
    time = pdereg.Splines(["2024-01-01", "2024-02-01", "2024-03-01", "2024-04-01"])
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(days, unit="D")
    fit = pdereg.Model(unit_box(4), time=time).fit(points, z, times=dates, lam="reml")
    new = [[0.1, 0.8], [0.5, 0.5], [0.9, 0.3]]
    return fit, {"points": new, "times": ["2024-01-10", "2024-02-29", "2024-03-20"]}


def parabolic(rng):
    points, times, depth = rng.random((120, 2)), rng.uniform(0, 1, 120), rng.normal(size=120)
    z = hills(points) * np.exp(-times) + 0.5 * depth + 0.1 * rng.normal(size=120)
    time = pdereg.Parabolic([0, 0.2, 0.5, 1], initial=hills)
    model = pdereg.Model(unit_box(4), pdereg.PDE(diffusion=0.05), time=time)
    fit = model.fit(points, z, depth, times=times, lam=(0.1, 1))
    new = [[0.1, 0.8], [0.5, 0.5], [0.9, 0.3]]
    return fit, {"points": new, "covariates": [-1, 0, 1], "times": [0.1, 0.5, 0.9]}


def regions(rng):
    corners = np.mgrid[0:6, 0:6].reshape(2, -1).T / 6
    squares = [shapely.box(*corner, *(corner + 1 / 6)) for corner in corners]
    z = (hills(corners + 1 / 12) + 0.2 * rng.normal(size=36)) / 36
    fit = pdereg.Model(unit_box(5)).fit(pdereg.Regions(squares, "integral"), z, lam="reml")
    return fit, {"boxes": [[0, 0, 0.5, 0.5], [0.3, 0.1, 0.9, 0.4], [0, 0.6, 1, 1]]}


def degree_2(rng):
    points, covariates = rng.random((120, 2)), rng.normal(size=(120, 2))
    z = hills(points) + covariates @ [1.5, -0.5] + 0.2 * rng.normal(size=120)
    model = pdereg.Model(unit_box(4), pdereg.PDE(transport=[1, 0.5], reaction=0.5), degree=2)
    fit = model.fit(points, z, covariates, intercept=True)
    return fit, {"points": [[0.1, 0.8], [0.45, 0.6], [0.9, 0.3]], "covariates": [[-1, 1], [0, 0], [1, 2]]}


def volume(rng):
    points = rng.random((200, 3))
    z = np.sin(points @ [3, 2, 1]) + 0.3 * np.cos(points @ [2, -2, 3]) + 0.2 * rng.normal(size=200)
    model = pdereg.Model(unit_box(3, dim=3), pdereg.PDE(diffusion=pdereg.Unknown()))
    fit = model.fit(points, z, cascade_rho=[1e-4, 1e-3])
    return fit, {"points": [[0.1, 0.8, 0.2], [0.45, 0.6, 0.5], [0.9, 0.3, 0.7]]}


def predictions(fit, new):
    if "table" in new:
        return {"predict": fit.predict(new["table"]), "field": fit.field(new["table"])}
    if "boxes" in new:
        where = pdereg.Regions([shapely.box(*bounds) for bounds in new["boxes"]], "integral")
        return {"predict": fit.predict(where), "field": fit.field(where)}
    points, times = new["points"], new.get("times")
    return {
        "predict": fit.predict(points, new.get("covariates"), times=times),
        "field": fit.field(points, times),
    }


def answers(fit, new):
    """What a fit says of itself and at the `new` rows, as plain lists and numbers."""
    said = {name: getattr(fit, name) for name in FIGURES}
    said |= {name: getattr(fit, name)[:3] for name in BY_ROW}
    said["domain"] = {name: getattr(fit.domain, name) for name in ("num_nodes", "num_cells", "measure")}
    said["gcv_curve"] = {name: getattr(fit.gcv_curve, name)[[0, -1]] for name in ("lam", "gcv", "edf")}
    said["path"] = [{"term": step.term, "level": step.level, "gcv": step.gcv} for step in fit.path]
    if fit.names:
        test = fit.test()
        said["test"] = {name: getattr(test, name) for name in ("standard_errors", "pvalues", "intervals")}
    said |= predictions(fit, new)
    said["summary"] = fit.summary().splitlines()
    return json.loads(json.dumps(said, default=lambda array: array.tolist()))


def main():
    warnings.simplefilter("error", pdereg.FitWarning)
    record = {}
    for make in (glm, splines, parabolic, regions, degree_2, volume):
        fit, new = make(np.random.default_rng(0))
        record[make.__name__] = {"new": new, "answers": answers(fit, new)}
        fit.save(HERE / f"version_1_{make.__name__}.pdereg")
    text = json.dumps(record, indent=1, ensure_ascii=False, allow_nan=False)
    (HERE / "version_1.json").write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
