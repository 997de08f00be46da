"""A table and a fit with every kind of term, and the same fit in dense algebra."""

from functools import cache

import dense
import numpy as np
import pandas as pd
from scipy.linalg import block_diag

import pdereg
from pdereg.fit import result_of

FORMULA = "z ~ b + s(depth, k=8) + field(by=a) + (1|year) + (1 + b|site)"
NAMES = ["field 1", "field 2", "s(depth)", "field(by=a)", "(1|year)", "(1 + b|site)"]
LAM = (0.002, 0.05, 0.3, 0.04, 0.6, 0.8)
MESH = dense.Mesh(9)


def simulated(count=150, seed=0):
    rng = np.random.default_rng(seed)
    x, y, t = rng.random((3, count))
    a, b = rng.normal(size=(2, count))
    depth, year, site = rng.uniform(5, 90, count), rng.integers(7, size=count), rng.integers(9, size=count)
    by_site = rng.normal(size=(9, 2)) @ [[0.5, 0.2], [0, 0.4]]
    mean = np.sin(5 * x) * np.cos(4 * y) + np.sin(depth / 15) + a * (1 + x * y) + 0.5 * b
    mean += 0.5 * rng.normal(size=7)[year] + by_site[site, 0] + by_site[site, 1] * b
    columns = {"x": x, "y": y, "t": t, "a": a, "b": b, "depth": depth, "year": 2000 + year}
    columns |= {"site": [f"site {code}" for code in site], "w": rng.uniform(0.5, 2, count)}
    return pd.DataFrame(
        columns | {"z": mean + 0.3 * rng.normal(size=count), "k": rng.poisson(np.exp(mean / 3 + 1))}
    )


TABLE = simulated()


@cache
def fitted(trace="exact"):
    domain = pdereg.Domain.from_arrays(MESH.nodes, MESH.cells)
    model = pdereg.Model(domain, [pdereg.PDE(reaction=30.0), pdereg.PDE()])
    return model.fit_table(TABLE, FORMULA, ("x", "y"), lam=LAM, weights="w", trace=trace)


class Oracle:
    """`fitted` as one ridge regression. `bases` and `places` have each term's columns, and where those are."""

    def __init__(self, *trace):
        terms = result_of(fitted(*trace)).terms
        self.smooth = terms[2].effect
        root = terms[5].effect.root(terms[5].theta)
        self.site_precision = LAM[5] * root.T @ root
        psi = MESH.basis(TABLE[["x", "y"]].to_numpy())
        years, sites = (pd.get_dummies(TABLE[name]).to_numpy(float) for name in ("year", "site"))
        slopes = np.stack([sites, sites * TABLE[["b"]].to_numpy()], axis=-1).reshape(len(TABLE), -1)
        bases = [psi, psi, self.spline(TABLE.depth), psi * TABLE[["a"]].to_numpy(), years, slopes]
        penalty = block_diag(
            LAM[0] * MESH.penalty(reaction=30.0),
            LAM[1] * MESH.penalty(),
            LAM[2] * np.diag(np.arange(7) > 0),
            LAM[3] * MESH.penalty(),
            LAM[4] * np.eye(7),
            np.kron(np.eye(9), self.site_precision),
        )
        self.ridge = dense.Ridge(TABLE[["b"]].to_numpy(), np.hstack(bases), penalty, TABLE.w.to_numpy())
        ends = 1 + np.cumsum([basis.shape[1] for basis in bases])
        self.bases = dict(zip(NAMES, bases, strict=True))
        self.places = {
            name: slice(end - self.bases[name].shape[1], end) for name, end in zip(NAMES, ends, strict=True)
        }
        self.coefficients = self.ridge.solve @ TABLE.z.to_numpy()
        residuals = TABLE.z - self.ridge.columns @ self.coefficients
        self.scale = np.sum(TABLE.w * residuals**2) / (len(TABLE) - np.trace(self.ridge.hat))

    def spline(self, depths):
        return self.smooth.rows(np.asarray(depths, dtype=float)[:, None]).toarray()

    def edf(self, name):
        return np.diag(self.ridge.bayesian @ self.ridge.gram)[self.places[name]].sum()

    def effect(self, basis, *names):
        """The estimate and the standard error of `basis` times the sum of the terms' coefficients."""
        rows = np.zeros((len(basis), len(self.coefficients)))
        for name in names:
            rows[:, self.places[name]] = basis
        return rows @ self.coefficients, np.sqrt(
            self.scale * np.sum(rows @ self.ridge.bayesian * rows, axis=1)
        )


oracle = cache(Oracle)
