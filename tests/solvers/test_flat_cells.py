"""Multigrid on cells that are far longer than they are thick."""

import numpy as np
import pytest
from cases import hills, sample
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from pdereg import PDE, Dirichlet, Domain, Model
from pdereg.geometry.aspect import aspect_tensor

TURN = Rotation.from_euler("xz", [12, 35], degrees=True).as_matrix()


def thin_problem(kind, aspect):
    sides = np.array(
        {"strip": [1, 1 / aspect], "pencil": [1, 1 / aspect, 1 / aspect]}.get(kind, [1, 1, 1 / aspect])
    )
    unit = sample(1500, len(sides))[0]
    if kind in ("strip", "box"):
        return Domain.box(0 * sides, sides, 80 if kind == "strip" else 15), unit * sides, hills(unit)
    points = unit * sides @ TURN.T
    return Domain.around(points, h=sides / 13), points, hills(unit)


@pytest.mark.parametrize("aspect", [10, 1000])
@pytest.mark.parametrize("kind", ["strip", "box", "slab", "pencil"])
def test_iterations_stay_moderate(kind, aspect):
    domain, points, z = thin_problem(kind, aspect)
    tensor = aspect_tensor(domain)
    lam = len(z) / domain.measure / 10**4  # waves a little shorter than the domain
    for diffusion in (1.0, tensor / np.linalg.norm(tensor, 2)):
        fit = Model(domain, PDE(diffusion), solver="iterative").fit(points, z, lam=lam)
        assert 0 < fit.iterations <= 45


@pytest.mark.parametrize(
    "pde",
    [PDE(), PDE(transport=[20, 0]), PDE(boundary=Dirichlet(1.0, lambda points: points[:, 0] < 1e-9))],
    ids=["laplace", "transport", "dirichlet"],
)
def test_solvers_agree(pde):
    domain, points, z = thin_problem("strip", 100)
    direct, iterative = (
        Model(domain, pde, solver=solver).fit(points, z, lam=1.0) for solver in ("direct", "iterative")
    )
    assert iterative.iterations <= 60
    assert_allclose(iterative.fitted, direct.fitted, atol=1e-5)
