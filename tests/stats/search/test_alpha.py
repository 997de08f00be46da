"""The negative binomial's α, found together with λ."""

from dataclasses import replace

import numpy as np
import pytest
from cases import hills, messages, sample, unit_box
from dense import Mesh
from scipy import stats
from scipy.optimize import minimize

from pdereg import PDE, Domain, Model, Unknown
from pdereg.fit import result_of
from pdereg.stats.fits import fit_at
from pdereg.stats.search.reml import Reml
from pdereg.stats.search.request import Choice, Request
from pdereg.stats.search.space import Space
from pdereg.stats.search.turns import beside_reml

MESH = Mesh(7)
PENALTY = MESH.penalty()


def counts(points, level, alpha, seed=0):
    rng = np.random.default_rng(seed)
    return rng.poisson(level * np.exp(hills(points)) * rng.gamma(1 / alpha, alpha, len(points)))


def model(pde=None):
    return Model(Domain.from_arrays(MESH.nodes, MESH.cells), pde or PDE(), family="negative_binomial")


def with_alpha(problem, alpha):
    return replace(problem, family=replace(problem.family, alpha=alpha))


def laplace(logs, basis, z):
    """Minus the restricted log-likelihood at log λ and log α, in dense algebra."""
    lam, alpha = np.exp(logs)
    penalty = lam * PENALTY
    f = np.full(len(penalty), np.log(z.mean()))
    for _ in range(40):
        mean = np.exp(basis @ f)
        hessian = basis.T * (mean / (1 + alpha * mean)) @ basis + penalty
        f += np.linalg.solve(hessian, basis.T @ ((z - mean) / (1 + alpha * mean)) - penalty @ f)
    likelihood = stats.nbinom(1 / alpha, 1 / (1 + alpha * mean)).logpmf(z).sum()
    return (f @ penalty @ f + np.linalg.slogdet(hessian)[1] - (len(f) - 1) * logs[0]) / 2 - likelihood


@pytest.mark.parametrize(("rows", "level", "alpha"), [(200, 5, 0.4), (33, 3000, 0.2)])
def test_reml_finds_the_joint_optimum(rows, level, alpha):
    points = sample(rows)[0]
    z = counts(points, level, alpha)
    fit = model().fit(points, z, lam="reml")
    ours = np.log([fit.lam, fit.dispersion])
    best = minimize(laplace, ours + 0.3, args=(MESH.basis(points), z), method="Nelder-Mead")
    assert ours == pytest.approx(best.x, abs=0.02)


@pytest.mark.parametrize("alpha", [5e-4, 0.3])
def test_the_slope_in_alpha_is_exact(alpha):
    points, _, covariates = sample(120)
    fit = model(PDE(Unknown())).fit(points, counts(points, 8, 0.3), covariates, lam="reml")
    state = result_of(fit).source.state
    state = fit_at(with_alpha(state.problem, alpha), state.lam, state.theta)
    space = Space(state, [], (state.lam, state.lam), moves_family=True)
    for reml in (Reml(), Reml(has_priors=True)):
        above, below = (reml.value(space.after(state, np.array([0, step]))) for step in (1e-3, -1e-3))
        assert reml.sloped(state).gradient[-1] == pytest.approx((above - below) / 2e-3, rel=1e-4)


def test_poisson_counts_have_next_to_no_alpha():
    points = sample(300)[0]
    assert model().fit(points, counts(points, 20, 1e-9), lam="reml").dispersion < 0.01


@pytest.mark.accuracy
def test_gcv_cannot_collapse():
    rng = np.random.default_rng(0)
    points = rng.random((80, 2))
    z = rng.poisson(25 * rng.gamma(1 / 0.3, 0.3, 80) * (points[:, 0] > 0.45))
    model = Model(unit_box(14), family="negative_binomial")
    literal, said = messages(lambda: model.fit(points, z, lam="gcv"))
    assert literal.criterion == "gcv" and literal.dispersion > 0.1
    assert "α was held at REML's estimate" in said
    fit = model.fit(points, z)
    assert fit.criterion == "reml"
    assert fit.dispersion > 0.1
    assert np.exp(fit.field(MESH.nodes).max()) < 10 * z.max()


def test_cross_validation_searches_at_the_alpha_of_reml():
    points = sample(200)[0]
    fit = model().fit(points, counts(points, 5, 0.4), lam="reml")
    seen = []

    def search(problem):
        seen.append(problem.family.alpha)
        return Choice(fit_at(problem, 100 * fit.lam, {}))

    problem = with_alpha(result_of(fit).source.state.problem, 1.0)
    state = beside_reml(problem, Request(criterion="cv"), search).state
    assert seen == pytest.approx([fit.dispersion])
    assert state.problem.family.alpha == pytest.approx(state.refitted_family(state.edf).alpha, rel=1e-4)
    assert state.problem.family.alpha > fit.dispersion
