"""Make version_<n>_formula_splines.pdereg, with each kind of formula spline, and record its answers in splines.json.

Run it on one rank with each release that writes a new version: `python tests/saved/make_splines.py`. The files
stand for those that users hold, so never make one again with later code.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import pdereg
from pdereg.io.saved.archive import VERSION

HERE = Path(__file__).parent
FORMULA = "z ~ bs(a, df=4) + cr(b, df=4, constraints='center') + cs(c, df=4) + cc(month, df=4) + soil"
NEW = {"x": [0.1, 0.5, 0.9], "y": [0.8, 0.5, 0.3], "soil": ["clay", "sand", "clay"], "month": [1, 6.5, 12]}
NEW |= {"a": [0.2, 0.5, 0.8], "b": [-0.5, 0.4, 1.5], "c": [0.9, 0.1, 1.2]}


def answers(fit):
    return {
        "predict": fit.predict(NEW).tolist(),
        "interval": fit.interval(NEW).ravel().tolist(),
        "wald": fit.test("wald").standard_errors.tolist(),
    }


def main():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((120, 5)), columns=["x", "y", "a", "b", "c"])
    table = table.assign(month=rng.integers(1, 13, 120), soil=rng.choice(["clay", "sand"], 120))
    mean = np.sin(4 * table.x) + table.a**2 + np.cos(3 * table.b) + table.c + np.sin(table.month * np.pi / 6)
    table["z"] = mean + 0.1 * rng.normal(size=120)
    fit = pdereg.Model(pdereg.Domain.box([0, 0], [1, 1], 4)).fit_table(table, FORMULA, ("x", "y"), lam=0.01)
    fit.save(HERE / f"version_{VERSION}_formula_splines.pdereg")
    path = HERE / "splines.json"
    record = (json.loads(path.read_text()) if path.exists() else {}) | {str(VERSION): answers(fit)}
    path.write_text(json.dumps(record, indent=1) + "\n")


if __name__ == "__main__":
    main()
