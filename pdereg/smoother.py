"""The seam between the statistics above and the finite elements below.

A smoother minimises Σ wᵢ(zᵢ − (Ψf)ᵢ)² + λ·penalty(f; θ) over the coefficients f. Whether the domain is a
plane, a surface or a volume, whether the data are points or regions, whether there is time, and how many
penalised terms share f, is hidden below it. So is whether a row is linear in f: if it is `curved`, Ψ is its
gradient at some field.
Arrays are this rank's rows: n of the data and N of the coefficients, by k columns.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol

import numpy as np
from scipy.sparse import csr_array

from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.base.errors import InputError
from pdereg.base.rows import Rows

TOLERANCE = 1e-8
"""The relative residual that a solve reaches unless told otherwise."""
EXACT_TOLERANCE = 1e-10
"""For the columns of a matrix that is diagonalised."""
PROBE_TOLERANCE = 1e-5
"""For random vectors, whose own noise is far larger."""
SLOPE_TOLERANCE = 1e-4
"""For what only guides a search: its gradients, and the traces that come with them."""
MOST_EXACT_TRACE = 2000
"""The side of the largest matrix that is diagonalised for a trace, unless the user asks."""


def block_width(length: int) -> int:
    """How many columns of that length to solve for together. More would save little, and fill the memory."""
    return int(np.clip(3_200_000 // length, 1, 16))


type Theta = dict[str, Floats]
"""The coordinates of each `Tunable`, by its name. They have no units, and are never changed in place."""

type Load = tuple[Floats, Floats]
"""What is added to the right-hand sides (N, k) of the equations for f and for g."""


@dataclass(frozen=True, eq=False)
class Setting:
    """What fixes the smoother: the weights (n,), λ, and θ."""

    weights: Floats
    lam: float
    theta: Theta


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

    def __getitem__(self, columns: slice) -> "Solution":
        return Solution(self.f[:, columns], self.g[:, columns], self.fitted[:, columns], self.affine[columns])

    def beside(self, other: "Solution") -> "Solution":
        """Its columns, and then the other's."""
        return Solution(
            *(np.hstack(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def __add__(self, other: "Solution") -> "Solution":
        return Solution(
            self.f + other.f, self.g + other.g, self.fitted + other.fitted, self.affine + other.affine
        )

    def __mul__(self, factor: float | Floats) -> "Solution":
        return Solution(self.f * factor, self.g * factor, self.fitted * factor, self.affine * factor)


@dataclass(frozen=True, eq=False, kw_only=True)
class Tunable:
    """Something besides λ that a search may move, with the start and the bounds of its entries of θ.

    Attributes:
        role: A "weight" multiplies a further part of the penalty, and its θ is its logarithm. The others are
            unknown terms. At a fixed λ the squared error only falls as the operator shrinks, so it can
            estimate a "shape" but not a "size". A "field" is how an unknown term varies in space: for each
            of its components, the coefficients of some smooth functions.
        stiffening: For a shape that changes the operator's size: given its θ and a number of degrees of
            freedom, the factor that λ must be divided by to keep that many.
        power: Where it has little effect, that effect is linear in exp(power·θ): 1 for a factor of a term of the
            PDE, and −1 for the weight of a whole term, which is the inverse of a variance.
        is_vector: It fits almost as well when reversed, in a valley of its own.
        is_relative: A weight that moves with λ: its θ is the logarithm of its ratio to λ.
        spectrum: (functions,) a field's prior variances, in proportion. They sum to 1.
        groups: For each component of a field, a label that those with one prior variance share.
        directions: (entries, coefficients) if the entries of a field are only these combinations.
    """

    name: str
    role: Literal["shape", "size", "weight", "field"]
    start: Floats
    lower: Floats
    upper: Floats
    stiffening: Callable[[Floats, float], float] | None = None
    power: float = 0.0
    is_vector: bool = False
    is_relative: bool = False
    spectrum: Floats | None = None
    groups: tuple[str, ...] = ()
    directions: Floats | None = None

    def along(self, directions: Floats) -> "Tunable":
        """A field with one entry for each of the `directions`, whose `loads` are few."""
        nothing = np.zeros(len(directions))
        return replace(self, start=nothing, lower=nothing, upper=nothing, directions=directions)


def weight_name(term: str) -> str:
    """That of the `Tunable` for the weight of any term but the first, whose weight is λ."""
    return f"λ of {term}"


def usual_modes(rows: int, coefficients: int, dimension: int) -> float:
    """The n^(d/(d+4)) degrees of freedom that suit a smooth field."""
    return min(4 * rows ** (dimension / (dimension + 4)), min(rows, coefficients) / 3)


def require_distinct_names(tunables: Sequence[Tunable]) -> None:
    names = [tunable.name for tunable in tunables]
    if len(set(names)) < len(names):
        raise InputError(f"The unknowns need different names, but are called {names}.")


def starting_theta(tunables: Sequence[Tunable]) -> Theta:
    return {tunable.name: tunable.start for tunable in tunables}


def same_theta(one: Theta, other: Theta) -> bool:
    return one.keys() == other.keys() and all(np.array_equal(one[name], other[name]) for name in one)


class Observer(Protocol):
    """The basis at some places: a sparse (rows, N) matrix whose products are collective."""

    def __matmul__(self, coefficients: Floats) -> Floats: ...

    def transposed(self, values: Floats) -> Floats: ...


class SparseObserver(Observer, Protocol):
    def rows(self) -> csr_array:
        """This rank's rows, in the coefficients that are solved for. Collective."""


class Smoother(Protocol):
    """Maps blocks of data to fields. Every method is collective."""

    rows: Rows
    """The data."""
    coefficients: Rows
    """The entries of f."""
    terms: list[str]
    """The names of the penalised terms. The first is a field."""
    tunables: list[Tunable]
    free: csr_array
    """(n, m): the independent directions in the data that the penalty leaves free, such as constants."""
    level_count: int
    """How many of those, the first, are levels of the field itself."""
    is_compound: bool
    """Whether there is more than one field's misfit in the penalty: a tension, or several terms."""
    has_scales: bool
    """Whether the field itself has more than one scale: a tension, or several fields."""
    has_time: bool
    has_tension: bool
    dimension: int
    """Of the cells: 2 or 3."""
    curved: bool
    """Whether the rows are the logarithm of the mean of exp f. Then Ψ is their gradient at a flat field."""

    @property
    def factorised(self) -> bool:
        """Whether further right-hand sides are cheap."""

    @property
    def iterations(self) -> int:
        """The most that one solve has taken at the latest λ; 0 with factors."""

    @property
    def forced(self) -> bool:
        """Whether a forcing or boundary data make the fit affine in the data, and not linear."""

    @property
    def has_prior(self) -> bool:
        """Whether it can give a `prior_response`."""

    @property
    def has_determinant(self) -> bool:
        """Whether it can give a `log_determinant`."""

    @property
    def observer(self) -> Observer:
        """Ψ."""

    @property
    def sites(self) -> Integers:
        """(n,) numbers from 0 without gaps over the ranks, which rows share if their Ψ is the same."""

    def at_rows(self, f: Floats) -> Floats:
        """The curved rows (n,) themselves, for one field (N, 1)."""

    def linearised(self, f: Floats) -> "Smoother":
        """The smoother whose Ψ is the curved rows' gradient at f (N, 1). Both share a solver, and stay usable."""

    def curvature(self, by_row: Floats, fields: Floats) -> Floats:
        """The load (N, 1) Σᵢₖ `by_row`ᵢₖ·Hᵢ·`fields`ₖ, with Hᵢ row i's Hessian where Ψ is its gradient."""

    def smooth(
        self,
        setting: Setting,
        data: Floats,
        *,
        affine: Booleans | bool = False,
        load: Load | None = None,
        guess: Solution | None = None,
        tolerance: float = TOLERANCE,
    ) -> Solution:
        """Fit each column of `data` (n, k), with the forcing and boundary data in those that are `affine`.

        Raises `ConvergenceError` unless the true relative residual is below `tolerance`.
        """

    def penalty(self, setting: Setting, left: Solution, right: Solution) -> Floats:
        """The bilinear form of λ·penalty for each pair of columns, (k,)."""

    def sensitivity(
        self, setting: Setting, left: Solution, right: Solution, wanted: Sequence[Tunable]
    ) -> Floats:
        """The derivatives of Σ `penalty` in log λ and then in each entry of the `wanted`, with both f held fixed."""

    def loads(self, setting: Setting, fit: Solution, wanted: Sequence[Tunable]) -> Load:
        """For one `fit`, the derivatives of half λ·penalty's gradient: a column for each of `sensitivity`'s."""

    def prior_noise(self, setting: Setting, seed: int, draws: Integers) -> Load:
        """A load whose effect on the normal equations has the matrix of λ·penalty as its covariance."""

    def prior_response(self, setting: Setting, load: Load) -> Solution:
        """(λP)⁻¹ times a `load` that does not push on the free directions, up to any part along those."""

    def log_determinant(self, setting: Setting) -> float:
        """log |FᵀWF| − Σ log(1 − σ), for the `free` directions F and the smoother's other eigenvalues σ."""

    def variances(
        self, setting: Setting, observer: SparseObserver | None, *, sampling: bool, solves: int
    ) -> Floats | None:
        """(p, 2): oB⁻¹oᵀ for each row o of the `observer` or of Ψ, and if `sampling` oB⁻¹HB⁻¹oᵀ. B is H + λP.

        It is None where that many `solves` would be cheaper, or are the only way.
        """

    def site_covariance(self, setting: Setting) -> Floats | None:
        """ΨB⁻¹Ψᵀ for one row of each of the `sites`, whole on every rank. None where it takes a solve for each."""

    def forget(self) -> None:
        """Free what only the steps of a search need."""

    def starting_lam(self, weights: Floats, theta: Theta) -> float:
        """The λ that goes with the starts of the other terms' weights."""

    def lam_for(self, weights: Floats, theta: Theta, modes: float) -> float:
        """The λ that leaves about `modes` degrees of freedom in space, if the data were spread evenly."""

    def lam_span(self, weights: Floats, theta: Theta, modes: float) -> tuple[float, float]:
        """The λ that resolves every direction as `modes` would on a cube, and the λ that damps the longest wave.

        On a thin domain the first is far below `lam_for(modes)`, which spends them all along the domain.
        """

    def parameters(self, theta: Theta) -> dict[str, Any]:
        """The unknown terms at θ, by name, in the user's units. Not collective."""

    def field_gram(self, weights: Floats, tunable: Tunable) -> Floats:
        """(functions, functions) the mean over the data of the products of a field's functions."""

    def by_term(self, values: Floats) -> Floats:
        """(terms, k) the sum of `values` (N, k) over the coefficients of each term."""

    def field_at_rows(self, f: Floats) -> Floats:
        """(n,) Ψf for one column, without the effects of covariates."""

    def extents(self) -> Floats:
        """(n,) what each row makes of a field that is 1: the measure of an integral's region, and otherwise 1."""

    def extremes(self, f: Floats) -> tuple[float, float]:
        """The least and the greatest value of one field (N, 1), at the nodes and knots that have an estimate."""

    def spatial_size(self) -> int:
        """The number of basis functions in space."""
