"""The box that stands in for a domain, and the diffusion that makes it round."""

import numpy as np
import pytest
import shapely
from cases import unit_box
from mpi4py import MPI
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from pdereg import Domain
from pdereg.geometry import proportions
from pdereg.geometry.aspect import aspect_tensor

TURN = Rotation.from_euler("xz", [12, 35], degrees=True).as_matrix()


def mapped_cube(matrix, offset=0.0):
    whole = unit_box(4, 3, comm=MPI.COMM_SELF).to_arrays()
    return Domain.from_arrays(whole["nodes"] @ matrix.T + offset, whole["cells"])


@pytest.mark.parametrize("sides", [[5000, 3000, 20], [9000, 10, 8]], ids=["slab", "pencil"])
def test_aspect_tensor_makes_a_tilted_box_a_cube(sides):
    domain = mapped_cube(TURN * sides, offset=[5e5, 4e6, 100])
    tensor = aspect_tensor(domain)
    side = np.prod(sides) ** (1 / 3)
    assert_allclose(TURN.T @ tensor @ TURN / np.outer(sides, sides) * side**2, np.eye(3), atol=1e-6)
    assert_allclose(domain.proportions.sides(), sides, rtol=1e-6)
    assert_allclose(domain.proportions.sides(tensor), side, rtol=1e-6)
    assert domain.proportions.cell_aspect(tensor) == pytest.approx(
        unit_box(4, 3).proportions.cell_aspect(), rel=0.02
    )


def test_roundish_domains_islands_and_surfaces_have_no_aspect_tensor():
    islands = Domain.from_polygon(shapely.box(0, 0, 1, 1) | shapely.box(30, 0, 31, 1), h=0.3)
    ribbon = Domain.from_arrays([[0, 0, 0], [50, 0, 9], [50, 1, 9], [0, 1, 0]], [[0, 1, 2], [0, 2, 3]])
    for domain in (Domain.box([0, 0], [6, 1], (12, 2)), unit_box(2, 3), islands, ribbon):
        assert aspect_tensor(domain) is None
    assert islands.proportions.is_roundish
    assert not ribbon.proportions.is_roundish


def test_a_winding_channel_is_as_long_as_its_course():
    angles = np.linspace(0, 6 * np.pi, 200)
    course = shapely.LineString((5 + angles[:, None]) * np.column_stack([np.cos(angles), np.sin(angles)]))
    domain = Domain.from_polygon(course.buffer(0.25, cap_style="flat"), h=0.5)
    assert_allclose(domain.proportions.sides(), [course.length, 0.5], rtol=0.1)
    assert not domain.proportions.is_roundish
    assert aspect_tensor(domain) is None


def test_a_sample_of_cells_is_the_same_on_any_ranks(monkeypatch):
    monkeypatch.setattr(proportions, "_SAMPLED_CELLS", 500)
    shared, alone = (Domain.box([0, 0], [40, 1], 50, comm=comm) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
    assert_allclose(shared.proportions.spread, alone.proportions.spread, atol=1e-9)
    assert_allclose(shared.proportions.sides(), [40, 1], rtol=0.05)
