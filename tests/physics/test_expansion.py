"""Unknown terms as sums of stored matrices, against DOLFINx's assembly."""

import numpy as np
import pytest
from cases import sample, unit_box
from dolfinx import fem
from numpy.testing import assert_allclose

from pdereg import PDE, Model, Parameter, Unknown
from pdereg.geometry.basis import Basis
from pdereg.physics.expansion import Expansion
from pdereg.physics.penalty import Penalty

EQUATIONS = {
    "all": PDE(Unknown(), Unknown(), Unknown(), tension=Unknown()),
    "a size": PDE(Unknown(), transport=[1.0, 2.0, 0.5], reaction=Unknown(), forcing=3.0),
    "factors": PDE(2.0, Unknown(lambda points: points), forcing=-1.0, tension=1.0),
}


def assert_same(found, wanted):
    for one, other in zip(found, wanted, strict=True):
        if other is None:
            assert one is None
        else:
            one, other = (part if isinstance(part, np.ndarray) else part.data for part in (one, other))
            assert_allclose(one, other, atol=1e-12)


@pytest.mark.parametrize("name", EQUATIONS)
def test_it_gives_the_assembled_matrices_and_their_derivatives(name):
    penalty = Penalty(Basis(unit_box(3, 3), 1), EQUATIONS[name])
    expansion = Expansion(penalty)
    rng = np.random.default_rng(0)
    theta = {one.name: rng.normal(0, 0.5, len(one.start)) for one in penalty.tunables}
    assert_same(expansion.assemble(theta), penalty.assemble(theta))
    for unknown, values in theta.items():
        for entry in range(len(values)):
            assert_same(
                expansion.differentiate(theta, unknown, entry), penalty.differentiate(theta, unknown, entry)
            )


def test_a_parameter_is_assembled_anew():
    domain = unit_box(3)
    rate = Parameter(domain, "rate", (0.1, 10.0))
    assert not Penalty(Basis(domain, 1), PDE(Unknown(), reaction=rate**2)).is_linear


@pytest.mark.filterwarnings("ignore::pdereg.FitWarning")
def test_a_known_term_may_change_between_fits():
    domain = unit_box(6)
    points, z, _ = sample(150)
    forcing = fem.Constant(domain.mesh, 1.0)
    model = Model(domain, PDE(reaction=Unknown(), forcing=forcing))
    model.fit(points, z, lam=0.01)
    forcing.value = 50.0
    fresh = Model(domain, PDE(reaction=Unknown(), forcing=forcing))
    assert_allclose(model.fit(points, z, lam=0.01).fitted, fresh.fit(points, z, lam=0.01).fitted, atol=1e-8)
