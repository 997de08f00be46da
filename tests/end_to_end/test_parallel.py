"""The same answers, and the same errors, on any number of ranks."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cases import sample, tracks, unit_box
from mpi4py import MPI
from numpy.testing import assert_allclose

from pdereg import PDE, Domain, InputError, Model, Regions, Splines, Unknown

WORLD = MPI.COMM_WORLD


def figures(comm):
    """Results of everything that is random or iterative."""
    points, z, x = sample(1200)
    domain, found = unit_box(48, comm=comm), {}
    for solver in ("direct", "iterative"):
        fit = Model(domain, solver=solver).fit(points, z, x, trace=2)
        found[solver] = [fit.lam, fit.edf, *fit.beta, *fit.field(points[:5])]
    found["draws"] = fit.draws(2, seed=3).field(points[:3]).ravel().tolist()
    small = unit_box(6, comm=comm)
    fit = Model(small, PDE(diffusion=Unknown())).fit(points[:100], z[:100], x[:100], lam="reml")
    found["reml"] = [fit.lam, *fit.parameters["diffusion"].ravel(), fit.cross_validate(3).rmse]
    found["flips"] = [
        *fit.test("sign-flip", null=[1.5, -0.5]).pvalues,
        *fit.test("eigen-sign-flip").intervals.ravel(),
    ]
    fit = Model(small, time=Splines(3)).fit(points, z, x, times=points[::-1, 0], lam=(0.01, 0.01))
    found["time"] = fit.draws(2).field(points[:3], 0.5).ravel().tolist()
    points, z, _ = tracks()
    fit = Model(unit_box(16, comm=comm)).fit(points, z)
    found["auto"] = [fit.lam, fit.criterion == "cv", *(finding.value for finding in fit.check().findings)]
    return found


@pytest.mark.serial
def test_same_fit_on_one_two_and_three_ranks():
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    serial = figures(WORLD)
    for ranks in (2, 3):
        command = [mpiexec, "-n", str(ranks), sys.executable, __file__]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        finished = subprocess.run(command, capture_output=True, check=True, timeout=200, env=environment)
        parallel = json.loads(finished.stdout)
        for name, values in serial.items():
            assert_allclose(parallel[name], values, rtol=1e-4, atol=1e-6, err_msg=f"{name} on {ranks} ranks")


def test_other_ranks_may_pass_none():
    data = sample(80)
    whole = Model(unit_box(6)).fit(*data, lam=0.01)
    mine = data if WORLD.rank == 0 else (None, None, None)
    fit = Model(unit_box(6)).fit(*mine, lam=0.01)
    assert_allclose(fit.fitted, whole.fitted, atol=1e-12)
    assert_allclose(fit.predict(mine[0], mine[2]), whole.fitted, atol=1e-12)
    for kind in ("confidence", "prediction"):
        ends = fit.interval(mine[0], mine[2], kind=kind, weights=2.0 if WORLD.rank == 0 else None)
        assert_allclose(ends, whole.interval(data[0], data[2], kind=kind, weights=2.0))


@pytest.mark.parametrize("share", ["even", "all on the last", "none on the others"])
def test_distributed_rows(share):
    data = sample(300)
    alone = Model(unit_box(6, comm=MPI.COMM_SELF)).fit(*data, trace=4)
    last = WORLD.rank == WORLD.size - 1
    rows = (
        np.array_split(np.arange(300), WORLD.size)[WORLD.rank] if share == "even" else np.arange(300 * last)
    )
    points, z, x = (None if share == "none on the others" and not last else array[rows] for array in data)
    fit = Model(unit_box(6)).fit(points, z, x, trace=4, offset=0.0, distributed=True)
    assert fit.lam == pytest.approx(alone.lam, rel=1e-6)
    assert_allclose(fit.fitted, alone.fitted[rows], atol=1e-7)
    assert_allclose(fit.loo(), alone.loo()[rows], atol=1e-6)
    assert_allclose(fit.predict(points, x, offset=0, distributed=True), alone.fitted[rows], atol=1e-7)
    assert_allclose(
        fit.interval(points, x, offset=0, distributed=True), alone.interval(data[0], data[2])[rows], atol=1e-6
    )


def test_distributed_regions():
    domain, z = unit_box(4), np.sin(np.arange(8))
    regions = Regions([np.arange(4 * k, 4 * k + 4) for k in range(8)])
    rows = np.array_split(np.arange(8), WORLD.size)[WORLD.rank]
    fit = Model(domain).fit(regions[rows], z[rows], lam=1e-3, distributed=True)
    assert_allclose(fit.fitted, Model(domain).fit(regions, z, lam=1e-3).fitted[rows], atol=1e-12)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_ranks_without_cells(solver):
    points = sample(30)[0] / 2
    fits = [
        Model(Domain.from_arrays([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]], comm=comm), solver=solver).fit(
            points, points[:, 0] ** 2, lam=0.01
        )
        for comm in (WORLD, MPI.COMM_SELF)
    ]
    assert_allclose(fits[0].fitted, fits[1].fitted, atol=1e-8)
    assert fits[0].edf == pytest.approx(fits[1].edf)


def test_a_fault_on_one_rank_is_raised_on_all():
    points, z, _ = sample(20, seed=WORLD.rank)
    last, model = WORLD.rank == WORLD.size - 1, Model(unit_box(4))
    with pytest.raises(InputError, match="19 rows"):
        model.fit(points, z[: 20 - last], distributed=True)
    points[-1] += 5 * last
    with pytest.raises(InputError, match=rf"1 row \({20 * WORLD.size - 1}\)"):
        model.fit(points, z, distributed=True)

    def fails_in_a_corner(p):
        if (p.min(axis=1) > 0.8).any():
            raise KeyError("no value here")
        return np.ones(len(p))

    with pytest.raises(KeyError, match="no value here"):
        Model(unit_box(8), PDE(reaction=fails_in_a_corner))


@pytest.mark.skipif(WORLD.size == 1, reason="needs two ranks")
def test_options_that_differ_between_ranks_are_refused():
    with pytest.raises(InputError, match="lam must be the same on every rank"):
        Model(unit_box(4)).fit(*sample(20), lam=1.0 + WORLD.rank)
    fit = Model(unit_box(4)).fit(*sample(20), lam=1.0)
    with pytest.raises(InputError, match="same kinds of arguments"):
        fit.field([[0.5, 0.5]] if WORLD.rank else Regions([[0]]), distributed=True)


if __name__ == "__main__":
    result = figures(WORLD)
    if WORLD.rank == 0:
        print(json.dumps(result))
