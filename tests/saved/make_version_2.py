"""Make the files version_2_<kind>.pdereg, and record in version_2.json what each live fit answered.

Run it on one rank: `python tests/saved/make_version_2.py`. Once a release has written version 2, the files stand
for those that its users hold, so never make them again with later code.
tests/release/test_saved_terms.py puts the same questions, `answers`, to the loaded fits.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import pdereg

HERE = Path(__file__).parent
FIGURES = (
    "lam",
    "edf",
    "sigma2",
    "beta",
    "beta_covariance",
    "parameters",
    "loglik",
    "aic",
    "deviance_explained",
)
OF_TERM = ("name", "edf", "lam", "sd", "range", "correlation")
NEW = {
    "x": [0.1, 0.5, 0.9],
    "y": [0.8, 0.5, 0.3],
    "t": [0.2, 0.5, 0.7],
    "a": [-1, 0, 1],
    "depth": [10, 40, 95],
}
NEW |= {"year": [2001, 2003, 1990], "site": ["north", "new", "tourbière"]}
TERMS = {
    "terms": ["field", "field 1", "field 2", "s(depth)", "(1 + a|site)"],
    "time": ["field", "field(by=a)", "(1|year)"],
}


def simulated(rng, count=80):
    x, y, t = rng.random((3, count))
    a, depth = rng.normal(size=count), rng.uniform(5, 90, count)
    year, site = rng.integers(4, size=count), rng.integers(5, size=count)
    by_site = 0.5 * rng.normal(size=(5, 2))
    mean = np.sin(4 * x) * np.cos(3 * y) + np.sin(depth / 15) + by_site[site, 0] + a * (1 + by_site[site, 1])
    columns = {"x": x, "y": y, "t": t, "a": a, "depth": depth, "year": 2000 + year}
    columns["site"] = np.array(["north", "south", "east", "west", "tourbière"])[site]
    columns |= {"z": mean + 0.2 * rng.normal(size=count), "count": rng.poisson(np.exp(1 + t + mean / 3))}
    return pd.DataFrame(columns)


def terms(table):
    domains = [pdereg.Domain.box([0, 0], [1, 1], cells) for cells in (4, 2)]
    pdes = [pdereg.PDE(diffusion=[2, 1], reaction=20, tension=5), pdereg.PDE()]
    formula = "z ~ a + s(depth, k=6) + (1 + a|site)"
    return pdereg.Model(domains, pdes).fit_table(table, formula, ("x", "y"), lam=(0.001, 0.1, 0.2, 0.3))


def time(table):
    domain = pdereg.Domain.box([0, 0], [1, 1], 2)
    model = pdereg.Model(domain, degree=2, family="poisson", time=pdereg.Splines([0, 0.5, 1]))
    return model.fit_table(
        table, "count ~ field(by=a) + (1|year)", ("x", "y"), times="t", lam=(0.1, 1, 0.5, 8)
    )


def answers(fit, names):
    """What a fit says of itself, of the terms called `names` and at the `NEW` rows, as plain lists and numbers."""
    said = {name: getattr(fit, name) for name in FIGURES}
    said |= {"predict": fit.predict(NEW), "summary": fit.summary().splitlines()}
    for name in names:
        effect = fit.effect(name)
        said[name] = {figure: getattr(effect, figure) for figure in OF_TERM} | {"values": effect(NEW)}
        if not name.startswith("field"):
            said[name] |= {"interval": effect.interval(NEW), "upper": effect.upper[:3]}
    return json.loads(json.dumps(said, default=lambda array: array.tolist()))


def main():
    record = {}
    for make in (terms, time):
        fit = make(simulated(np.random.default_rng(0)))
        record[make.__name__] = answers(fit, TERMS[make.__name__])
        fit.save(HERE / f"version_2_{make.__name__}.pdereg")
    text = json.dumps(record, indent=1, ensure_ascii=False, allow_nan=False)
    (HERE / "version_2.json").write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
