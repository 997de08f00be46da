"""A fit that was loaded, unpickled or copied does all that it did before."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import shapely
import ufl
from cases import messages, sample, unit_box

import pdereg
from pdereg import PDE, Unknown
from pdereg.io.saved.archive import read_archive, write_archive

POINTS, Z, COVARIATES = sample(120)
RNG = np.random.default_rng(3)
TABLE = pd.DataFrame(
    {"x": POINTS[:, 0], "y": POINTS[:, 1], "z": Z, "a": COVARIATES[:, 0], "b": COVARIATES[:, 1]}
).assign(
    t=RNG.random(120), g=RNG.integers(8, size=120), count=RNG.negative_binomial(3, 1 / (1 + np.exp(Z / 3)))
)
XY = ("x", "y")


def swirl(points):
    return np.column_stack([0.5 - points[:, 1], points[:, 0] - 0.5])


def by_formula(formula, pde=PDE(), domain=None, model=None, **options):  # noqa: B008
    return pdereg.Model(domain or unit_box(5), pde, **model or {}).fit_table(TABLE, formula, XY, **options)


def with_ufl():
    domain = unit_box(5)
    slope = pdereg.Parameter(domain, "slope", (0.1, 5))
    return by_formula("z ~ a", PDE(1 + slope * ufl.SpatialCoordinate(domain.mesh)[0]), domain, lam=0.01)


def over_regions():
    table = TABLE[:40].assign(geometry=shapely.buffer(shapely.points(POINTS[:40]), 0.1, quad_segs=2))
    return pdereg.Model(unit_box(5), family="poisson").fit_table(
        table, "count ~ a", regions="integral", lam=0.1
    )


FITS = {
    "plain": lambda: by_formula("z ~ a + b", weights="1 + t", offset="t"),
    "unknowns": lambda: by_formula("z ~ a", PDE(Unknown(), Unknown(), Unknown(2.0), tension=3.0), lam=0.01),
    "functions": lambda: by_formula(
        "z ~ a",
        PDE(lambda p: 1 + p[:, 0], swirl, 1.0, lambda p: p[:, 1], pdereg.Robin(1.0, 0.5), tension=2.0),
        model={"degree": 2},
        lam=0.01,
    ),
    "dirichlet": lambda: by_formula("z ~ a", PDE(boundary=pdereg.Dirichlet(lambda p: p[:, 0])), lam=0.01),
    "ufl": with_ufl,
    "terms": lambda: by_formula(
        "z ~ s(a) + (1 + b|g) + field(by=t)", PDE(lambda p: 1 + p[:, 0]), lam=(0.01, 1, 2, 3)
    ),
    "two meshes": lambda: by_formula(
        "z ~ a", [PDE(reaction=50.0), PDE(reaction=1.0)], [unit_box(6), unit_box(2)], lam=(0.001, 1)
    ),
    "counts": lambda: by_formula("count ~ a", model={"family": "negative_binomial"}, lam="reml"),
    "splines": lambda: by_formula("z ~ a", model={"time": pdereg.Splines(3)}, times="t", lam=(0.01, 0.1)),
    "parabolic": lambda: by_formula(
        "z ~ a", model={"time": pdereg.Parabolic(4, initial=lambda p: p[:, 0])}, times="t", lam=(0.01, 0.1)
    ),
    "dropped": lambda: by_formula(
        "z ~ a", domain=pdereg.Domain.box([0, 0], [1, 0.9], 5), outside="drop", lam=0.01
    ),
    "snapped": lambda: by_formula(
        "z ~ a", domain=pdereg.Domain.box([0, 0], [1, 0.9], 5), outside="snap", lam=0.01
    ),
    "iterative": lambda: by_formula("z ~ a", model={"solver": "iterative"}, lam=0.01, trace=8, seed=4),
    "regions": over_regions,
    "automatic": lambda: pdereg.autofit(TABLE, "z ~ a + b", XY, domain=unit_box(6)),
}


def inference(fit):
    rows = TABLE[TABLE.y < 0.9][:6]
    times = rows.t if isinstance(fit.f, list) else None
    figures = [
        fit.interval(rows[["x", "y", "a", "b", "g", "t"]], rows, kind="prediction")
        if fit.n > 40
        else fit.standard_error(rows[list(XY)].to_numpy()),
        fit.covariance(rows[list(XY)].to_numpy(), times=times, variance="sampling"),
        fit.draws(3, seed=1).field(rows[list(XY)].to_numpy(), times),
        fit.loo(),
        fit.cross_validate(2).rmse,
    ]
    return [*figures, fit.test("sandwich").pvalues] if fit.names else figures


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.tiny] * (name == "functions")) for name in FITS]
)
def test_a_loaded_fit_gives_the_same_inference(name, folder):
    fit, _ = messages(FITS[name])
    expected, _ = messages(lambda: inference(fit))
    fit.save(folder / "first")
    pdereg.load(folder / "first").save(folder / "second")
    found, said = messages(lambda: inference(pdereg.load(folder / "second")))
    assert "Solved again" not in said
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-3 if name == "iterative" else 1e-5, atol=1e-7)


def test_a_fit_saved_on_several_ranks_is_whole_on_one(folder, comm):
    from mpi4py import MPI

    fit = FITS["functions"]()
    fit.save(folder / "fit")
    alone = pdereg.load(folder / "fit", MPI.COMM_SELF)
    np.testing.assert_allclose(alone.draws(2).field(POINTS), fit.draws(2).field(POINTS), atol=1e-7)


@pytest.mark.serial
@pytest.mark.parametrize(
    "damage",
    [
        lambda problem: problem.pop("weights"),
        lambda problem: problem["weights"].fill(-1),
        lambda problem: problem.update(trace=[]),
        lambda problem: problem.update(fields=[]),
        lambda problem: problem["fields"][0].update(operator=np.ones(3)),
        lambda problem: problem["fields"][0].update(tension="a"),
    ],
)
def test_a_damaged_problem_is_refused_when_it_is_needed(damage, folder):
    FITS["dirichlet"]().save(folder / "fit")
    document = read_archive(folder / "fit")
    damage(document["problem"])
    write_archive(folder / "fit", document)
    with pytest.raises(pdereg.InputError, match="Cannot load"):
        pdereg.load(folder / "fit").interval(TABLE)


def twice(values):
    return 2 * values


@pytest.mark.tiny
@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_domains_models_and_fits_are_cloned(clone):
    domain = unit_box(4, crs=32632)
    model = pdereg.Model([domain, unit_box(2)], [PDE(transport=swirl, reaction=9.0), PDE()], degree=2)
    options = {"context": {"twice": twice}, "lam": (0.01, 1, 1, 1)}
    fit = model.fit_table(TABLE, "z ~ twice(a) + poly(b, 2) + s(t) + (1|g)", XY, **options)
    assert (clone(domain).crs, clone(domain).num_cells) == (domain.crs, domain.num_cells)
    refitted = clone(model).fit_table(TABLE, "z ~ twice(a) + poly(b, 2) + s(t) + (1|g)", XY, **options)
    for other in (clone(fit), refitted):
        assert other.summary() == fit.summary()
        np.testing.assert_allclose(other.interval(TABLE[:5]), fit.interval(TABLE[:5]))


def test_a_deep_copy_is_its_own():
    fit = FITS["plain"]()
    before = fit.predict(TABLE)
    other = copy.deepcopy(fit)
    other.beta[:] = other.fitted[:] = other.f.x.array[:] = 0
    np.testing.assert_array_equal(fit.predict(TABLE), before)
    assert fit.fitted.all() and fit.f.x.array.all()


def test_pickles_repeat_and_share_their_mesh():
    fit = FITS["dirichlet"]()
    assert pickle.dumps(fit) == pickle.dumps(fit)
    assert pickle.loads(pickle.dumps(fit)).domain is pickle.loads(pickle.dumps(fit)).domain


def test_a_model_in_ufl_says_why_it_cannot_be_pickled():
    domain = unit_box(2)
    model = pdereg.Model(domain, PDE(Unknown(1 + ufl.SpatialCoordinate(domain.mesh)[0]), reaction=1.0))
    with pytest.raises(pdereg.InputError, match="UFL"):
        pickle.dumps(model)
    assert copy.deepcopy(model).domain is domain
