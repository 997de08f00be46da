"""The seam between the statistics above and the finite elements below.

A smoother minimises Σ wᵢ(zᵢ − (Ψf)ᵢ)² + λ·penalty(f; θ) over the coefficients f. Whether the domain is a
plane, a surface or a volume, whether the data are points or regions, and whether there is time, is hidden
below it. Arrays are this rank's rows: n of the data and N of the coefficients, by k columns.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from pdereg.base.arrays import Floats, Integers
from pdereg.base.rows import Rows

TOLERANCE = 1e-8
"""The relative residual that a solve reaches unless told otherwise."""


@dataclass(frozen=True, eq=False)
class Setting:
    """What fixes the smoother: the weights (n,), λ, and the coordinates θ of the unknowns."""

    weights: Floats
    lam: float
    theta: Floats


@dataclass(frozen=True, eq=False)
class Solution:
    """k solutions: coefficients f and scaled misfits g (N, k), and fitted values Ψf (n, k).

    `affine` (k,) is each column's multiple of the forcing and boundary data: 1 for a fit, and 0 for the
    smoother's linear part. Linear combinations of solutions are solutions.
    """

    f: Floats
    g: Floats
    fitted: Floats
    affine: Floats

    def __matmul__(self, mix: Floats) -> "Solution":
        return Solution(self.f @ mix, self.g @ mix, self.fitted @ mix, self.affine @ mix)

    def __add__(self, other: "Solution") -> "Solution":
        return Solution(
            self.f + other.f, self.g + other.g, self.fitted + other.fitted, self.affine + other.affine
        )

    def __mul__(self, factor: float | Floats) -> "Solution":
        return Solution(self.f * factor, self.g * factor, self.fitted * factor, self.affine * factor)


@dataclass(frozen=True, eq=False)
class Block:
    """The entries of θ that describe one unknown, with their start and bounds. They have no units.

    At a fixed λ the squared error only falls as the operator shrinks, so it cannot estimate a "size". It can
    estimate a "shape", which either keeps the operator's size or says by how much it does not:
    `stiffening(θ, modes)` is the factor that λ must be divided by to keep that many degrees of freedom.

    A block that `has_sense` is a vector. It fits almost as well when reversed, in a valley of its own.
    """

    name: str
    kind: Literal["shape", "size", "time"]
    indices: Integers
    start: Floats
    lower: Floats
    upper: Floats
    stiffening: Callable[[Floats, float], float] | None = None
    has_sense: bool = False

    def reverse(self, theta: Floats) -> Floats:
        """θ with this block's entries negated."""
        turned = theta.copy()
        turned[self.indices] *= -1
        return turned


def starting_theta(blocks: list[Block]) -> Floats:
    """θ with every unknown at its start."""
    return np.concatenate([np.zeros(0), *(block.start for block in blocks)])


class Observer(Protocol):
    """The basis at some places: a sparse (rows, N) matrix whose products are collective."""

    def __matmul__(self, coefficients: Floats) -> Floats: ...

    def transposed(self, values: Floats) -> Floats: ...


class Smoother(Protocol):
    """Maps blocks of data to fields. Every method is collective."""

    rows: Rows
    """The data."""
    coefficients: Rows
    """The entries of f."""
    blocks: list[Block]
    free: Floats
    """(n, m): the independent directions in the data that the penalty leaves free, such as constants."""
    dimension: int
    """Of the cells: 2 or 3."""

    @property
    def factorised(self) -> bool:
        """Whether further right-hand sides are cheap."""

    @property
    def forced(self) -> bool:
        """Whether a forcing or boundary data make the fit affine in the data, and not linear."""

    @property
    def observer(self) -> Observer:
        """Ψ."""

    def smooth(
        self,
        setting: Setting,
        data: Floats,
        *,
        affine: bool = False,
        load: tuple[Floats, Floats] | None = None,
        guess: Solution | None = None,
        tolerance: float = TOLERANCE,
    ) -> Solution:
        """Fit each column of `data` (n, k), with the forcing and boundary data if `affine`.

        `load` is added to the right-hand sides of the equations for f and g. Raises `ConvergenceError`
        unless the true relative residual is below `tolerance`.
        """

    def penalty(self, setting: Setting, left: Solution, right: Solution) -> Floats:
        """The bilinear form of λ·penalty for each pair of columns, (k,)."""

    def sensitivity(self, setting: Setting, left: Solution, right: Solution, wanted: Integers) -> Floats:
        """The derivatives of Σ `penalty` in log λ and then in θ[wanted], with both f held fixed."""

    def prior_noise(self, setting: Setting, seed: int, draws: Integers) -> tuple[Floats, Floats]:
        """A load whose effect on the normal equations has the matrix of λ·penalty as its covariance."""

    def lam_for(self, weights: Floats, theta: Floats, modes: float) -> float:
        """The λ that leaves about `modes` degrees of freedom in space, if the data were spread evenly."""

    def spatial_size(self) -> int:
        """The number of basis functions in space."""
