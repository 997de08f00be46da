"""Each penalised term against dense algebra."""

import numpy as np
import pytest
import shapely
from cases import grouped_table, hills, messages, sample, unit_box, with_unresolved
from dense import Mesh, Ridge
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from pdereg import PDE, Dirichlet, Domain, InputError, Model, Regions, Robin, Splines, Unknown
from pdereg.fit import result_of

MESH = Mesh(7)
COARSE = Mesh(4, seed=1)
TABLE = grouped_table(150)
NEW = grouped_table(9, seed=1)
XY = ("x", "y")
TENSOR = np.array([[1, 0.3], [0.3, 2]])


def domain_of(mesh):
    return Domain.from_arrays(mesh.nodes, mesh.cells)


def psi(table):
    return MESH.basis(table[["x", "y"]].to_numpy())


def no_covariates(table):
    return np.zeros((len(table), 0))


def check_against(fit, basis, penalty, covariates=no_covariates):
    """Predictions, edf and standard errors, exact and from draws."""
    ridge = Ridge(covariates(TABLE), basis(TABLE), penalty)
    new = np.hstack([covariates(NEW), basis(NEW)])
    assert_allclose(fit.predict(NEW), new @ ridge.solve @ TABLE.z, atol=1e-6)
    assert fit.edf == pytest.approx(np.trace(ridge.hat))
    errors = np.sqrt(fit.sigma2 * np.diag(new @ ridge.bayesian @ new.T))
    fit = with_unresolved(fit, None)
    assert_allclose(fit.standard_error(NEW, NEW, unconditional=False), errors, rtol=1e-5)
    assert_allclose(fit.standard_error(NEW, NEW, draws=600, unconditional=False), errors, rtol=0.12)


def intercept(table):
    return np.ones((len(table), 1))


@pytest.mark.parametrize("transport", [(0, 0), (1, -2)])
@pytest.mark.parametrize("reaction", [0.0, 3.0])
def test_tension(transport, reaction):
    pde = PDE(TENSOR, transport, reaction, tension=40.0)
    fit = Model(domain_of(MESH), pde).fit_table(TABLE, "z ~ 1", XY, lam=0.002)
    penalty = MESH.penalty(diffusion=TENSOR, transport=transport, reaction=reaction)
    penalty += 40 * MESH.operator(TENSOR, reaction=reaction)
    check_against(fit, psi, 0.002 * penalty, intercept if reaction else no_covariates)


def test_tension_with_boundary_values():
    side = Dirichlet(lambda p: 1 + p[:, 1], where=lambda p: p[:, 0] < 1e-9)
    points, z, _ = sample(100)
    fit = Model(domain_of(MESH), PDE(forcing=2.0, boundary=side, tension=15.0)).fit(points, z, lam=0.01)
    free = MESH.nodes[:, 0] > 1e-9
    known = np.where(free, 0.0, 1 + MESH.nodes[:, 1])
    stiffness, basis = MESH.operator(), MESH.basis(points)
    misfit = stiffness[free].T @ np.linalg.inv(MESH.mass[np.ix_(free, free)])
    hessian = basis.T @ basis + 0.01 * (misfit @ stiffness[free] + 15 * stiffness)
    right = basis.T @ z + 0.01 * misfit @ (2 * MESH.mass.sum(axis=1))[free] - hessian @ known
    known[free] = np.linalg.solve(hessian[np.ix_(free, free)], right[free])
    assert_allclose(fit.field(MESH.nodes), known, atol=1e-7)


@pytest.mark.parametrize("degree", [1, 2])
def test_draws_with_a_tension_a_varying_diffusion_and_a_robin_condition(degree):
    pde = PDE(lambda p: 1 + p[:, 0], boundary=Robin(2.0, 0.0), tension=300.0)
    points, z, _ = sample(30, dim=3)
    fit = Model(unit_box(3, 3), pde, degree=degree).fit(points, z, lam=1e-3)
    new = sample(6, dim=3, seed=2)[0]
    assert_allclose(fit.standard_error(new, draws=500), fit.standard_error(new), rtol=0.12)


def test_tension_stops_the_overshoot_in_a_gap():
    points = np.random.default_rng(0).random((1500, 2))
    points = points[np.abs(points[:, 0] - 0.5) > 0.2]
    z = np.exp(-((np.abs(points[:, 0] - 0.5) - 0.2) / 0.03))  # both edges rise steeply to 1
    plate, membrane = (
        messages(lambda tension=tension: Model(unit_box(40), PDE(tension=tension)).fit(points, z, lam=1e-7))[
            0
        ]
        for tension in (0.0, 1e4)
    )
    assert plate.field([[0.5, 0.5]])[0] > 2
    assert 0.5 < membrane.field([[0.5, 0.5]])[0] < 1.3


def test_a_large_mean_costs_a_tension_no_accuracy():
    points, z, _ = sample(200)
    model = Model(unit_box(10), PDE(tension=Unknown()))
    near, far = (messages(lambda shift=shift: model.fit(points, z + shift))[0] for shift in (0, 1e7))
    assert_allclose(far.fitted - 1e7, near.fitted, atol=2e-3)


@pytest.mark.parametrize("second", [MESH, COARSE])
def test_two_fields(second):
    first = domain_of(MESH)
    domains = first if second is MESH else [first, domain_of(second)]
    fit = Model(domains, [PDE(reaction=200.0), PDE(TENSOR)]).fit_table(TABLE, "z ~ a", XY, lam=(1e-4, 0.05))
    assert fit.lam == (1e-4, 0.05)
    assert fit.names == ["a"]
    transfer = second.basis(0.5 + (1 - 1e-12) * (MESH.nodes - 0.5))
    penalty = block_diag(1e-4 * MESH.penalty(reaction=200.0), 0.05 * second.penalty(diffusion=TENSOR))
    check_against(
        fit, lambda t: np.hstack([psi(t), psi(t) @ transfer]), penalty, lambda t: t[["a"]].to_numpy()
    )


def test_two_fields_that_both_leave_constants_free_give_the_level_to_the_first():
    fit = Model(domain_of(MESH), [PDE(tension=500.0), PDE()]).fit_table(TABLE, "z ~ 1", XY, lam=(1e-3, 0.05))
    means = MESH.mass.sum(axis=0)
    second = 0.05 * MESH.penalty() + np.outer(means, means)
    penalty = block_diag(1e-3 * (MESH.penalty() + 500 * MESH.operator()), second)
    check_against(fit, lambda table: np.hstack([psi(table)] * 2), penalty)
    assert result_of(fit).terms[1].estimate(MESH.nodes) @ means == pytest.approx(0, abs=1e-9)


def test_a_smooth_a_varying_coefficient_and_a_random_intercept():
    lams = (0.01, 0.3, 0.03, 0.5)
    fit = Model(domain_of(MESH)).fit_table(TABLE, "z ~ s(depth, k=8) + field(by=a) + (1|g)", XY, lam=lams)
    smooth = result_of(fit).effects[0].effect

    def basis(table):
        of_depth = smooth.rows(table[["depth"]].to_numpy()).toarray()
        return np.hstack([psi(table), of_depth, psi(table) * table[["a"]].to_numpy(), np.eye(12)[table.g]])

    parts = (MESH.penalty(), np.diag([0.0] + [1.0] * 6), MESH.penalty(), np.eye(12))
    check_against(fit, basis, block_diag(*(lam * part for lam, part in zip(lams, parts, strict=True))))

    unseen = NEW.assign(g=99)
    ridge = Ridge(
        no_covariates(TABLE), basis(TABLE), block_diag(*(x * y for x, y in zip(lams, parts, strict=True)))
    )
    new = basis(NEW)
    new[:, -12:] = 0
    assert_allclose(fit.predict(unseen), new @ ridge.solve @ TABLE.z, atol=1e-6)
    variances = fit.sigma2 * (np.diag(new @ ridge.bayesian @ new.T) + 1 / 0.5)
    assert_allclose(fit.standard_error(unseen, unseen), np.sqrt(variances), rtol=1e-5)


def test_correlated_random_slopes():
    fit = Model(domain_of(MESH)).fit_table(TABLE, "z ~ a + (a|g)", XY)
    assert fit.criterion == "reml"
    term = result_of(fit).effects[0]
    root = term.effect.root(term.theta)

    def basis(table):
        slopes = np.column_stack([np.ones(len(table)), table.a])
        return np.hstack(
            [psi(table), np.einsum("nl,nw->nlw", np.eye(12)[table.g], slopes).reshape(len(table), -1)]
        )

    penalty = block_diag(fit.lam[0] * MESH.penalty(), fit.lam[1] * np.kron(np.eye(12), root.T @ root))
    check_against(fit, basis, penalty, lambda table: table[["a"]].to_numpy())


@pytest.mark.accuracy
def test_a_hundred_thousand_levels():
    table = grouped_table(200_000, levels=100_000)
    table["z"] -= np.sin(table.depth / 15) + table.a * (1 + 2 * table.x * table.y)
    fit = Model(unit_box(12)).fit_table(table, "z ~ (1|g)", XY)
    assert fit.sigma2 == pytest.approx(0.3**2, rel=0.03)
    assert fit.sigma2 / fit.lam[1] == pytest.approx(0.5**2, rel=0.03)


@pytest.mark.accuracy
def test_terms_with_time():
    table = grouped_table(900).assign(t=np.linspace(0, 1, 900))
    change = np.cos(4 * table.t) * table.x
    table["z"] += change
    model = Model(unit_box(6), [PDE(tension=20.0), PDE(reaction=1.0)], time=Splines(4))
    fit, _ = messages(
        lambda: model.fit_table(table[:700], "z ~ s(depth) + field(by=a) + (1|g)", XY, times="t")
    )
    assert len(fit.lam) == 6
    assert (
        np.std(fit.predict(table[700:].assign(t=0.5)) - table["mean"][700:] - np.cos(2) * table.x[700:])
        < 0.16
    )


def test_counts_over_regions_with_a_second_field_and_a_random_effect():
    corners = np.stack(np.meshgrid(*[np.arange(10) / 10] * 2), axis=-1).reshape(-1, 2)
    boxes = shapely.box(*corners.T, *(corners + 0.1).T)
    g = np.arange(100) % 7
    effects = np.linspace(-0.6, 0.6, 7)
    means = 200 * np.exp(hills(corners + 0.05) + effects[g])
    table = {"geometry": boxes, "g": g, "count": np.random.default_rng(0).poisson(means)}
    model = Model([unit_box(10), unit_box(3)], [PDE(reaction=30.0), PDE()], family="poisson")
    fit = model.fit_table(table, "count ~ (1|g)", "geometry", regions="integral")
    assert_allclose(fit.predict(table), fit.fitted, rtol=1e-8)
    assert np.std(np.log(fit.fitted / means)) < 0.05
    assert_allclose(result_of(fit).effects[0].effect.levels, np.arange(7))
    assert fit.field(Regions(list(boxes))).shape == (100,)


def test_a_line_that_the_field_already_has_is_left_to_it():
    table = TABLE.assign(t=TABLE.depth)
    model = Model(unit_box(4), time=Splines(3))
    fit, said = messages(lambda: model.fit_table(table, "z ~ s(depth)", XY, times="t", lam=(0.01, 1e6, 1.0)))
    assert "cannot tell the constant or linear part of s(depth)" in said
    assert_allclose(fit.predict(table), fit.fitted, atol=1e-8)


@pytest.mark.parametrize(
    ("work", "cause"),
    [
        (lambda: PDE(tension=-1), "tension must be a number of 0 or more"),
        (lambda: PDE(tension=Unknown(times=2.0)), "tension must be"),
        (lambda: Model(unit_box(3), PDE(reaction=-1.0, tension=1.0)), "reaction that is not negative"),
        (lambda: Model(unit_box(3), []), "pde must be a PDE"),
        (lambda: Model([unit_box(3)] * 2, PDE()), "2 domains for 1 PDE"),
        (lambda: Model([unit_box(3), unit_box(2, 3)], [PDE()] * 2), "dimensions of the first"),
        (lambda: Model([unit_box(3), Domain.box([0, 0], [0.5, 1], 9)], [PDE()] * 2), "must cover the first"),
        (lambda: Model(unit_box(3)).fit_table(TABLE, "z ~ (1|g)", XY, lam=(1, 2, 3)), "the model has 2"),
        (lambda: Model(unit_box(3)).fit_table(TABLE.assign(a=0), "z ~ field(by=a)", XY), "field\\(by=a\\)"),
    ],
)
def test_bad_terms_are_refused(work, cause):
    with pytest.raises(InputError, match=cause):
        work()
