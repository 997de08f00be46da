"""How the files of version 2 for quantiles, a density and components were made. Every later release must open them.

Run it on one rank, and only to add a kind: `python tests/saved/make_other_kinds.py`.
"""

import json
from pathlib import Path

import numpy as np

import pdereg

HERE = Path(__file__).parent
PLACES = [[0.2, 0.5], [0.5, 0.8]]


def answers(kind, result):
    if kind == "pca":
        return result.reconstruct(PLACES).tolist()
    return (result if kind == "density" else result[1]).interval(PLACES).tolist()


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    points = rng.random((40, 2))
    z = np.sin(4 * points[:, 0]) * rng.normal(size=(5, 1)) + 0.2 * rng.normal(size=(5, 40))
    streets = pdereg.Domain.from_lines([[(0, 0.5), (1, 0.5)], [(0.5, 0), (0.5, 1)]], h=0.1, snap=0.5)
    square = pdereg.Domain.box([0, 0], [1, 1], 4)
    results = {
        "quantiles": pdereg.Model(square, family="quantile", quantile=[0.3, 0.7]).fit(points, z[0], lam=0.05),
        "density": pdereg.Model(streets).density(points, {"east": lambda p: p[:, 0]}, lam=0.05),
        "pca": pdereg.Model(square).pca(points, z, 2, lam=0.01),
    }
    for kind, result in results.items():
        result.save(HERE / f"version_2_{kind}.pdereg")
    (HERE / "other_kinds.json").write_text(
        json.dumps({kind: answers(kind, one) for kind, one in results.items()})
    )
