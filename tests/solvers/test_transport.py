import numpy as np
import pytest
from cases import sample, unit_box
from mpi4py import MPI
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

from pdereg import PDE, Dirichlet, Model, Parabolic, Splines
from pdereg.base.rows import Rows
from pdereg.fit import result_of
from pdereg.solvers.iterative.coupled import MixedCycle
from pdereg.solvers.iterative.paired import PairFactors, Parts, cut_loose
from pdereg.solvers.iterative.reserves import COUPLED, EXACT
from pdereg.solvers.iterative.second_order import Hierarchies, SharedSpace
from pdereg.solvers.iterative.sites import SiteCorrection
from pdereg.solvers.iterative.subproblems import LoneField
from pdereg.solvers.matrix import Matrix

pytestmark = pytest.mark.filterwarnings("ignore:Where there are no data", "ignore:The fit is dominated")

TIMES = {
    "steady": None,
    "parabolic": Parabolic([0, 0.2, 0.4, 1]),
    "initial": Parabolic(np.linspace(0, 1, 4), initial=1.0),
    "splines": Splines([0, 0.5, 1]),
    "coefficient": Splines([0, 0.25, 0.5, 0.75, 1], penalty="coefficient", periodic=True),
}


def fitted(solver, dim, cells, peclet, count, *, rotating=False, time=None, weights=None, **terms):
    """A rotating flow has a Dirichlet condition. λ is such that the data are nearly interpolated."""
    speed = 2 * peclet * cells
    pde = PDE(transport=speed * np.array([0.8, 0.5, 0.3])[:dim], **terms)
    if rotating:
        turn = 2 * speed * np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0]])[:dim, :dim]
        pde = PDE(transport=lambda p: (p - 0.5) @ turn, boundary=Dirichlet(1.0), **terms)
    points, z, _ = sample(count, dim)
    lam = 0.1 / speed**2
    times = None
    if time is not None:
        lam = (lam, speed if isinstance(time, Parabolic) else 0.01)
        times = np.random.default_rng(1).random(count)
    model = Model(unit_box(cells, dim), pde, time=time, solver=solver)
    return model.fit(points, z, times=times, weights=weights, lam=lam)


def agreeing(dim, *case, time=None, **options):
    """The iterative fit, once it has been compared with the direct one."""
    direct, iterative = (fitted(one, dim, *case, time=time, **options) for one in ("direct", "iterative"))
    probes = np.random.default_rng(2).random((300, dim + 1))
    where = (probes[:, :dim],) if time is None else (probes[:, :dim], probes[:, dim])
    assert_allclose(iterative.field(*where), direct.field(*where), atol=1e-5, rtol=0)
    return iterative


def tier_of(fit):
    return result_of(fit).source.smoother.solver.crossover.solver.preconditioner.tier


@pytest.mark.parametrize(("dim", "cells"), [(2, 48), (3, 12)])
@pytest.mark.parametrize(("peclet", "rotating"), [(1, False), (5, True), (20, False), (100, True)])
def test_iterations_are_bounded_in_the_peclet_number(dim, cells, peclet, rotating):
    assert agreeing(dim, cells, peclet, 60, rotating=rotating).iterations <= 200


def test_a_moderate_transport_needs_no_exact_factors():
    fit = agreeing(3, 13, 5, 100)
    assert tier_of(fit) == COUPLED
    assert fit.iterations <= 70


@pytest.mark.parametrize("time", ["initial", "splines"])
@pytest.mark.parametrize(("peclet", "count"), [(5, 1000), (100, 60)])
def test_iterations_are_bounded_with_time(time, peclet, count):
    assert agreeing(2, 16, peclet, count, time=TIMES[time]).iterations <= 200


def test_few_rows_with_more_coefficients_than_the_mixed_factors_suit():
    fit = agreeing(2, 32, 100, 40, time=TIMES["parabolic"])
    assert tier_of(fit) == EXACT
    assert fit.iterations <= 200


def error_of_inverse(fit, make):
    """How far a preconditioner is from undoing the system on the fit's own right-hand sides, for two columns."""
    system = result_of(fit).source.smoother.solver.system
    field = LoneField(system, 0)
    field.update(system.weights)
    inverse = make(system, field, SharedSpace(field.operators, field.fixed, False, Hierarchies({})))
    loads = field.load(np.sin(system.rows.indices[:, None] * [1.0, 2.0]))
    sources = system.root * field.term.lumped * ~field.fixed[:, None] * [0.0, 1.0]
    right = np.stack([loads, sources])
    left = right - system.product(inverse(right))
    inverse.destroy()
    scales = system.scales(system.densities())
    return np.max(system.norms(left, scales) / system.norms(right, scales))


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize("rotating", [False, True])
def test_the_exact_reserves_invert_the_system(time, rotating):
    fit = fitted(
        "direct", 2, 8, 20, 30, rotating=rotating, time=TIMES[time], weights=np.geomspace(0.1, 10, 30)
    )
    assert error_of_inverse(fit, lambda system, field, space: PairFactors(Parts.of_field(field))) < 1e-8
    assert error_of_inverse(fit, SiteCorrection) < 1e-2


def test_the_mixed_factors_hold_a_tension():
    fit = fitted("direct", 2, 8, 20, 30, tension=100.0)
    assert error_of_inverse(fit, lambda system, field, space: PairFactors(Parts.of_field(field))) < 1e-8


def test_incomplete_factors_are_shifted_until_they_are_stable():
    """Without a shift they multiply this residual by many powers of ten."""
    fit = fitted("direct", 2, 40, 20, 40)
    assert error_of_inverse(fit, lambda system, field, space: MixedCycle(field, space)) < 10


def test_a_fixed_node_gets_a_diagonal_entry_where_the_transport_cancelled_its_own():
    own = Rows(MPI.COMM_WORLD, 2)
    rows = csr_array(([3.0, 3.0], ([0, 1], [own.offset + 1] * 2)), (2, own.count))
    loose = Matrix.of(own.comm, cut_loose(own, rows, np.array([True, False]), is_operator=True))
    assert_allclose(loose.rows[:, own.indices].toarray(), np.diag([1.5, 3.0]))
