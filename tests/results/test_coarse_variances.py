"""Standard errors from a coarser level of the mesh, against the exact ones."""

import numpy as np
import pytest
from cases import hills, sample, unit_box

from pdereg import PDE, Dirichlet, Model
from pdereg.estimation import coarse_variances, levels
from pdereg.fit import result_of
from pdereg.results.posterior import Posterior

pytestmark = pytest.mark.filterwarnings("ignore::pdereg.FitWarning")

RNG = np.random.default_rng(0)
HOLES = np.column_stack(
    [np.repeat(RNG.random((30, 2)), 50, axis=0), np.tile(np.linspace(0.01, 0.99, 50), 30)]
)
CASES = {
    "even": (sample(1500, 3)[0], {}, 0.1),
    "holes": (HOLES, {}, 0.1),
    "two fields": (sample(1500, 3)[0], {"pde": [PDE(reaction=60.0), PDE(reaction=2.0)]}, (0.1, 0.5)),
    "counts in a plane": (sample(3000)[0], {"family": "poisson", "pde": PDE(boundary=Dirichlet(0.0))}, 1e-3),
}


def fitted(case):
    points, options, lam = CASES[case]
    rng, dim = np.random.default_rng(1), points.shape[1]
    x = rng.normal(size=len(points))
    z = (
        rng.poisson(np.exp(hills(points)))
        if "family" in options
        else hills(points) + x + rng.normal(size=len(x))
    )
    return Model(unit_box(20 if dim == 3 else 90, dim), **options).fit(points, z, x, lam=lam)


def take_for_large(monkeypatch):
    monkeypatch.setattr(levels, "WORTH_LEVELS", 0)
    monkeypatch.setattr(levels, "_FEWEST_NODES", 1000)
    monkeypatch.setattr(coarse_variances, "_MOST_EXACT", {2: 0, 3: 0})


@pytest.mark.parametrize("case", CASES)
def test_they_are_within_three_per_cent(case, monkeypatch):
    fit = fitted(case)
    new, x = sample(400, fit.domain.dim, seed=1)[0], np.linspace(-20, 20, 400)
    exact = fit.standard_error(new), fit.standard_error(new, x)
    take_for_large(monkeypatch)
    fit = fitted(case)
    assert Posterior(result_of(fit)).has_coarser_level(whole=True)
    for found, expected in zip((fit.standard_error(new), fit.standard_error(new, x)), exact, strict=True):
        assert 0 < np.sqrt(np.mean((found / expected - 1) ** 2)) < 0.03


def test_pictures_grids_and_points_outside(monkeypatch, comm):
    take_for_large(monkeypatch)
    fit = fitted("even")
    new = sample(300, 3, seed=1)[0] * [1.1, 1, 1]
    errors = fit.standard_error(new)
    assert (np.isnan(errors) == (new[:, 0] > 1)).all()
    np.testing.assert_allclose(fit.standard_error(new[:250]), errors[:250])
    for scale in ("link", "response"):
        figure = fit.plot(kind="standard_error", scale=scale)
        assert comm.rank > 0 or any(
            "coarser level" in text.get_text()
            for text in figure.findobj(lambda one: hasattr(one, "get_text"))
        )
    written = fit.grid(0.1, kind="field").to_dataframe().reset_index()[["x", "y", "z", "standard_error"]]
    np.testing.assert_allclose(
        written.standard_error, fit.standard_error(written.iloc[:, :3].to_numpy()), rtol=1e-6
    )
