"""All that depends on the kind of cell, in one table. A kind that is not in it is refused, not guessed at."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from pdereg.base.arrays import Integers


class DirectLimits(NamedTuple):
    """The most coefficients that the direct solver takes. `benchmarks/crossover.py` measures them."""

    single: int
    """For one fit. Multigrid is quicker even here, but these factors take a moment and make edf cheap."""
    probed: int
    """For a search that gains nothing else from the factors: about where the two solvers take the same time."""
    repeated: int
    """For a search that does: exact traces of few rows, a determinant, or safety under a transport."""
    feasible: int
    """At all: the factors fill several gigabytes."""


@dataclass(frozen=True, kw_only=True)
class CellKind:
    """A kind of simplex.

    Attributes:
        name: As in Basix and DOLFINx.
        extent: What its measure is called.
        weyl: The c for which a smoother on a domain of unit size has kᵈ/c degrees of freedom.
        strong_share: The share of a row of A that one neighbour may hold before multigrid must follow it.
        quadrature: For each degree, that of the rule for exp f. It is higher for cells that regions cut.
        meshio_names: Of the cell and of its facets.
        vtk: For each degree, VTK's cell type and its order of Basix's dofs.
    """

    dim: int
    name: str
    plural: str
    extent: str
    weyl: float
    strong_share: float
    direct: DirectLimits
    direct_with_time: DirectLimits
    quadrature: dict[int, int]
    meshio_names: tuple[str, str]
    vtk: dict[int, tuple[int, list[int]]]

    @property
    def reference_measure(self) -> float:
        return 1 / math.factorial(self.dim)

    def cutoff(self, modes: float) -> float:
        """The wavenumber at which a smoother on a domain of unit size has `modes` degrees of freedom."""
        return float((self.weyl * modes) ** (1 / self.dim))

    def most_neighbours(self, space_dim: int) -> int | None:
        """How many cells may share a facet: any number where the space has room for the mesh to branch."""
        return None if space_dim > self.dim else 2


CELL_KINDS = {
    1: CellKind(
        dim=1,
        name="interval",
        plural="segments",
        extent="length",
        weyl=2 * math.sqrt(2),
        strong_share=0.0,
        direct=DirectLimits(3_000_000, 3_000_000, 3_000_000, 10_000_000),  # the factors barely fill in
        direct_with_time=DirectLimits(200_000, 200_000, 200_000, 1_000_000),
        quadrature={1: 9, 2: 13},
        meshio_names=("line", "vertex"),
        vtk={1: (3, [0, 1]), 2: (21, [0, 1, 2])},
    ),
    2: CellKind(
        dim=2,
        name="triangle",
        plural="triangles",
        extent="area",
        weyl=8.0,
        strong_share=0.0,  # following strong couplings is cheap here
        direct=DirectLimits(20_000, 1_000_000, 1_000_000, 3_000_000),
        direct_with_time=DirectLimits(3_000, 4_000, 4_000, 100_000),
        quadrature={1: 8, 2: 12},
        meshio_names=("triangle", "line"),
        vtk={1: (5, [0, 1, 2]), 2: (22, [0, 1, 2, 5, 3, 4])},
    ),
    3: CellKind(
        dim=3,
        name="tetrahedron",
        plural="tetrahedra",
        extent="volume",
        weyl=4 * math.sqrt(2) * math.pi,
        strong_share=0.4,
        direct=DirectLimits(5_000, 5_000, 25_000, 150_000),
        direct_with_time=DirectLimits(2_000, 2_000, 3_000, 30_000),
        quadrature={1: 5, 2: 8},
        meshio_names=("tetra", "triangle"),
        vtk={1: (10, [0, 1, 2, 3]), 2: (24, [0, 1, 2, 3, 9, 6, 8, 7, 5, 4])},
    ),
}


def kind_of(cells: Integers) -> CellKind:
    """The kind of the cells whose nodes are the rows of `cells`."""
    return CELL_KINDS[cells.shape[1] - 1]
