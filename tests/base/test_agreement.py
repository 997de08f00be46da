"""Ranks that disagree on an option get an error, and not a hang."""

import numpy as np
import pandas as pd
import pytest
from cases import sample, unit_box
from mpi4py import MPI

from pdereg import PDE, Dirichlet, InputError, Model, Parameter, Splines, Unknown, autofit
from pdereg.base.agreement import agreed

WORLD = MPI.COMM_WORLD
IS_LAST = WORLD.rank == WORLD.size - 1
POINTS, Z, X = sample(60)
TABLE = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "z": Z, "a": X[:, 0]})

pytestmark = [pytest.mark.tiny, pytest.mark.skipif(WORLD.size == 1, reason="needs two ranks")]


def either(usual, odd):
    return odd if IS_LAST else usual


@pytest.fixture(scope="module")
def fit():
    return Model(unit_box(3)).fit(POINTS, Z, X, lam=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"degree": 2},
        {"degree": 7},
        {"family": "gamma"},
        {"solver": "iterative"},
        {"time": Splines(4)},
        {"petsc_options": {"ksp_max_it": 3}},
        {"pde": PDE(reaction=1.0)},
        {"pde": PDE(diffusion=Unknown())},
        {"pde": PDE(boundary=Dirichlet(0.0))},
        {"pde": [PDE(), PDE()]},
    ],
    ids=lambda options: next(iter(options)),
)
def test_options_of_a_model(options):
    with pytest.raises(InputError, match=f"{next(iter(options))} must be the same on every rank"):
        Model(unit_box(2), **either({}, options))


def test_bounds_of_a_parameter():
    domain = unit_box(2)
    with pytest.raises(InputError, match="Each Parameter must be the same"):
        Model(domain, PDE(reaction=Parameter(domain, "c", (1, either(2, 3)))))


@pytest.mark.parametrize(
    ("method", "arguments", "odd"),
    [
        ("predict", (POINTS, X), {"distributed": True}),
        ("standard_error", (POINTS,), {"draws": 5}),
        ("covariance", (POINTS,), {"variance": "sampling"}),
        ("interval", (POINTS, X), {"kind": "field"}),
        ("interval", (POINTS, X), {"level": 2.0}),
        ("draws", (), {"count": 3}),
        ("test", (), {"method": "speckman"}),
        ("test", (), {"null": [1.0, 0.0]}),
        ("cross_validate", (), {"folds": 3}),
    ],
)
def test_options_of_a_fit(fit, method, arguments, odd):
    with pytest.raises(InputError, match=f"{next(iter(odd))} must be the same on every rank"):
        getattr(fit, method)(*arguments, **either({}, odd))


@pytest.mark.parametrize("odd", [{"family": "gamma"}, {"degree": 1}, {"lam": 1.0}, {"seed": 4}])
def test_options_of_an_automatic_fit(odd):
    with pytest.raises(InputError, match=next(iter(odd))):
        autofit(TABLE, "z ~ a", ["x", "y"], domain=unit_box(3), **either({}, odd))


def test_a_difference_deep_in_a_long_array_is_found():
    values = np.arange(5000.0)
    values[2500] += IS_LAST
    with pytest.raises(InputError, match="5,000 values"):
        agreed(WORLD, lam=values)


def test_equal_values_agree_in_any_form():
    lam = either([0.3], np.array([0.1 + 0.2]))
    model = Model(unit_box(2), PDE(reaction=lambda p: 1 + p[:, 0]), petsc_options=either(None, {}))
    assert model.fit(POINTS, Z, lam=lam, seed=either(0, np.int64(0))).n == len(Z)
