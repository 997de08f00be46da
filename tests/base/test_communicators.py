"""MPICH has 2,048 communicators. Time steps and kept fits must not use them up."""

import gc

import numpy as np
import pytest
from cases import sample, unit_box
from mpi4py import MPI
from numpy.testing import assert_allclose
from petsc4py import PETSc

from pdereg import PDE, InputError, Model, Parabolic, Robin
from pdereg.base.communicators import lasting
from pdereg.geometry.spaces import functions_on
from pdereg.solvers.matrix import free_unused

pytestmark = pytest.mark.skipif(
    "MPICH" not in MPI.Get_library_version(), reason="other libraries have too many to count"
)
POINTS, Z, _ = sample(40)


def take_all():
    taken = []
    try:
        while True:
            taken.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        return taken


def spare_communicators():
    gc.collect()
    free_unused(MPI.COMM_WORLD)
    taken = take_all()
    for one in taken:
        one.Free()
    return len(taken)


def test_their_number_does_not_grow_with_the_time_steps():
    domain = unit_box(2)

    def fit(steps):
        model = Model(domain, time=Parabolic(steps), solver="direct")
        return model.fit(POINTS, Z, times=POINTS[:, 0], lam=(1.0, 1.0))

    few = fit(3)
    before = spare_communicators()
    many = fit(520)
    assert before - spare_communicators() < 12
    assert (len(few.f), len(many.f), len(many.g)) == (3, 520, 520)
    assert not np.shares_memory(many.f[0].x.array, many.f[1].x.array)
    assert_allclose(many.f[-1].x.array, many.at(POINTS[:, 0].max()).f.x.array, atol=1e-12)


@pytest.mark.parametrize(
    ("pde", "options", "lam"),
    [
        (PDE(), {}, 0.1),
        (PDE(), {"solver": "iterative"}, 0.1),
        (PDE(diffusion=lambda p: 1 + p[:, 0], boundary=Robin(1.0, 2.0), tension=1.0), {}, 0.1),
    ],
    ids=["direct", "iterative", "functions"],
)
def test_kept_fits_hold_none_and_stay_whole(pde, options, lam):
    domain = unit_box(3)

    def fit():
        kept = Model(domain, pde, **options).fit(POINTS, Z, lam=lam)
        return kept, kept.draws(1).field(POINTS[:3])

    fits = [fit() for _ in range(34)]
    before = spare_communicators()
    fits += [fit() for _ in range(10)]
    assert spare_communicators() >= before
    first, drawn = fits[0]
    assert_allclose(first.draws(1).field(POINTS[:3]), drawn, rtol=1e-4)
    assert_allclose(first.standard_error(POINTS[:3]), fits[-1][0].standard_error(POINTS[:3]), rtol=1e-6)


def test_a_function_that_lingers_on_one_rank_is_not_copied(comm):
    shared = functions_on(unit_box(3), ("Lagrange", 1))
    old = shared.function()
    if comm.rank > 0:
        del old
    kept = [shared.function() for _ in range(20)]
    for function in kept:
        function.x.array[: shared.space.dofmap.index_map.size_local] = 1.0
        function.x.scatter_forward()
        assert (function.x.array == 1).all()
    assert comm.size == 1 or len(shared._functions) == len(kept)


def test_fits_on_a_split_communicator_are_freed(comm):
    part = comm.Split(comm.rank // 2, -comm.rank)  # in reverse, so that it is not the world's duplicate

    def fit_and_count():
        Model(unit_box(3, comm=part)).fit(POINTS, Z, lam=0.1)
        gc.collect()
        PETSc.garbage_cleanup(lasting(part))
        return spare_communicators()

    counts = [fit_and_count() for _ in range(4)]
    part.Free()
    assert counts[-1] >= counts[0]


def test_running_out_is_a_clear_error_on_all_ranks(comm):
    spare_communicators()
    taken = take_all() if comm.rank == comm.size - 1 else []
    for one in taken[:20]:
        one.Free()
    try:
        with pytest.raises(InputError, match="share one Domain"):
            unit_box(2)
    finally:
        for one in taken[20:]:
            one.Free()
    assert unit_box(2).num_nodes == 9
