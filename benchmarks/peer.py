"""pdereg beside fdaPDE, on the same meshes and data, on one core each.

Both are timed from arrays of nodes, cells and data to the fitted values. For GCV, fdaPDE tries 10 values of λ
with its default stochastic trace, and pdereg searches freely. Without fdaPDE, only pdereg is timed.
Its time is the median of seven fits.

    python benchmarks/peer.py [case numbers]
"""

import sys
import tempfile
from pathlib import Path

from _common import (
    box,
    has_fdapde,
    header,
    launch,
    reply,
    row,
    run_in_r,
    sample,
    timed,
    warm_up,
    worker_arguments,
)

# isort: split
import numpy as np

import pdereg

GRID = np.logspace(-4, 0.5, 10)
# Dimension, cells along a side, observations, covariates and λ.
CASES = [
    (2, 32, 500, 2, "gcv"),
    (2, 100, 5000, 2, "gcv"),
    (2, 316, 50_000, 0, 0.01),
    (3, 20, 5000, 2, "gcv"),
    (3, 30, 10_000, 0, 0.01),
]


def run_peer(mesh, points, z, x, lams):
    """fdaPDE's seconds, its λ and its fitted values."""
    tables = {
        "nodes": mesh["nodes"],
        "cells": mesh["cells"] + 1,
        "points": points,
        "z": z,
        "lams": lams,
        "x": x,
    }
    seconds, lam, *fitted = run_in_r(Path(__file__).with_suffix(".R"), tables)
    return seconds, lam, np.array(fitted)


def compare(dim, cells, count, covariates, lam):
    warm_up(dim)
    mesh, (points, z, x) = box(cells, dim).to_arrays(), sample(count, dim, covariates)

    def fit_at(lam):
        return pdereg.Model(pdereg.Domain.from_arrays(mesh["nodes"], mesh["cells"])).fit(
            points, z, x, lam=lam
        )

    fit, seconds = sorted((timed(lambda: fit_at(lam)) for _ in range(7)), key=lambda run: run[1])[3]
    figures = [
        f"{dim}D, {'GCV, 2 covariates' if lam == 'gcv' else 'fixed λ'}",
        f"{len(mesh['nodes']):,}",
        f"{count:,}",
    ]
    if not has_fdapde():
        return row(*figures, "", f"{seconds:.2f} s", "", "", "")
    peer_seconds, peer_lam, peer_fitted = run_peer(mesh, points, z, x, GRID if lam == "gcv" else [lam])
    same = fit_at(peer_lam)
    quality = f"{fit.gcv / same.gcv:.4f}" if lam == "gcv" else ""
    gap = np.abs(same.fitted - peer_fitted).max()
    if gap > 1e-5:
        sys.exit(f"The fitted values differ by {gap:.1e} in {figures}.")
    return row(
        *figures,
        f"{peer_seconds:.3g} s",
        f"{seconds:.2f} s",
        f"{peer_seconds / seconds:.3g}×",
        f"{gap:.0e}",
        quality,
    )


if worker_arguments() is not None:
    reply(seconds=timed(warm_up)[1])
else:
    header(
        "Case",
        "Nodes",
        "Observations",
        "fdaPDE",
        "pdereg",
        "Speed-up",
        "Largest difference",
        "GCV, ours / theirs",
    )
    for number in sys.argv[1:] or range(1, len(CASES) + 1):
        compare(*CASES[int(number) - 1])
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (timed(lambda: launch(1, __file__, env={"XDG_CACHE_HOME": cache}))[1] for _ in range(2))
    print(
        f"\nA process that makes one tiny fit takes {cold:.1f} s with an empty form cache, and {warm:.1f} s after."
    )
