"""Densities and principal components: beside fdaPDE on one core, and then at sizes that it cannot reach.

Both are timed from arrays of nodes, cells and data to the result, at the same λ. pdereg's time is the median of five.

    python benchmarks/peer_models.py [peer] [large]
"""

import sys
from pathlib import Path

from _common import (
    box,
    field,
    has_fdapde,
    header,
    launch,
    peaks,
    reply,
    row,
    run_in_r,
    timed,
    warm_up,
    worker_arguments,
)

# isort: split
import numpy as np
from mpi4py import MPI

import pdereg


def events(count, dim, seed=0):
    rng = np.random.default_rng(seed)
    points = rng.random((8 * count, dim))
    return points[rng.random(len(points)) < np.exp(field(points) - 2)][:count]


def subjects(count, points, seed=0):
    """Three patterns and noise, centred."""
    patterns = np.cos(np.pi * points[:, :2] @ [[1, 0, 2], [0, 2, 1]]) * [3, 2, 1]
    z = np.random.default_rng(0).normal(size=(count, 3)) @ patterns.T
    z += np.random.default_rng(seed + 1).standard_normal(z.shape)
    return z - z.mean(axis=0)


def compare(name, cells, points, z, lam):
    mesh = box(cells, 2).to_arrays()

    def fit():
        model = pdereg.Model(pdereg.Domain.from_arrays(mesh["nodes"], mesh["cells"]))
        return model.density(points, lam=lam) if z is None else model.pca(points, z, 3, lam=lam)

    found, seconds = sorted((timed(fit) for _ in range(5)), key=lambda run: run[1])[2]
    if not has_fdapde():
        return row(name, f"{len(mesh['nodes']):,}", "", f"{seconds:.2f} s", "", "")
    tables = {"nodes": mesh["nodes"], "cells": mesh["cells"] + 1, "points": points, "z": z, "lam": [lam]}
    peer_seconds, *theirs = run_in_r(Path(__file__).with_suffix(".R"), tables)
    ours = found.log_density(mesh["nodes"]) if z is None else found.loadings(mesh["nodes"])[:, 0]
    gap = min(np.abs(ours - theirs).max(), np.abs(ours + theirs).max())
    times = f"{peer_seconds:.3g} s", f"{seconds:.2f} s", f"{peer_seconds / seconds:.3g}×"
    return row(name, f"{len(mesh['nodes']):,}", *times, f"{gap:.0e}")


def large(kind, lam):
    """Each rank makes its own share of the data."""
    world = MPI.COMM_WORLD
    lam = lam if lam == "auto" else float(lam)
    if kind == "density":
        warm_up(3)
        model, points = pdereg.Model(box(62, 3)), events(1_000_000 // world.size, 3, world.rank)
        found, seconds = timed(lambda: model.density(points, lam=lam, distributed=True))
        probes = np.random.default_rng(9).random((2000, 3))
        assert np.std(found.log_density(probes) - field(probes)) < 0.05
    else:
        warm_up(2)
        model, points = (
            pdereg.Model(box(316, 2)),
            np.random.default_rng(world.rank).random((100_000 // world.size, 2)),
        )
        z = subjects(1000, points, world.rank)
        found, seconds = timed(lambda: model.pca(points, z, 3, lam=lam, distributed=True))
        assert found.variance_shares.sum() > 0.8
    reply(nodes=model.domain.num_nodes, seconds=seconds, memory=sum(peaks()))


if (arguments := worker_arguments()) is not None:
    large(*arguments)
    sys.exit()
if "peer" in (parts := sys.argv[1:] or ["peer", "large"]):
    warm_up(2)
    header("Case", "Nodes", "fdaPDE", "pdereg", "Speed-up", "Largest difference")
    compare("Density of 5,000 points", 49, events(5000, 2), None, 0.1)
    for cells, count, sites in ((30, 50, 1000), (100, 200, 10_000)):
        points = np.random.default_rng(0).random((sites, 2))
        compare(
            f"3 components of {count} subjects at {sites:,} sites",
            cells,
            points,
            subjects(count, points),
            0.01,
        )
if "large" in parts:
    header("Case, on two ranks", "Nodes", "λ", "Time", "Memory")
    cases = {
        "density": "Density of a million points in 3D",
        "pca": "3 components of 1,000 subjects at 100,000 sites",
    }
    for kind, lam in (("density", 1.0), ("density", "auto"), ("pca", 0.01), ("pca", "auto")):
        found = launch(2, __file__, kind, lam)
        figures = f"{found['seconds']:.0f} s", f"{found['memory']:.1f} GB"
        row(cases[kind], f"{found['nodes']:,}", lam, *figures)
