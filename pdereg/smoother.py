"""The seam between the statistics above and the finite elements below.

A `Smoother` minimises Σ wᵢ(zᵢ − (Ψf)ᵢ)² + λ·penalty(f; θ) over the coefficients f. It joins an `Observation`, which
says what the rows measure, a `Prior`, which is the penalty, and a `Solver`. The kind of domain, of rows and of time is
hidden below them. Every method is collective.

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
        of_effect: The weight of a term that is no part of the field itself.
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
    of_effect: bool = False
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


class Observation(Observer, Protocol):
    """What the rows measure. Its products are those of Ψ, the rows' derivative in f."""

    @property
    def curved(self) -> bool:
        """Whether a row is not linear in f: the logarithm of the mean of exp f. Ψ starts as that at a flat field."""

    @property
    def sites(self) -> Integers:
        """(n,) numbers from 0 without gaps over the ranks, which rows share if their Ψ is the same."""

    def at(self, f: Floats) -> Floats:
        """The curved rows (n,) themselves, for one field (N, 1)."""

    def curvature(self, by_row: Floats, fields: Floats) -> Floats:
        """The load (N, 1) Σᵢₖ `by_row`ᵢₖ·Hᵢ·`fields`ₖ, with Hᵢ row i's Hessian where Ψ is its gradient."""

    def of_field(self, f: Floats) -> Floats:
        """(n,) Ψf for one column, without the effects of covariates."""

    def extents(self) -> Floats:
        """(n,) what each row makes of a field that is 1: the measure of an integral's region, and otherwise 1."""


class Prior(Protocol):
    """The penalised terms. The first `field_count` of them add up to the field, and the rest are effects."""

    @property
    def names(self) -> list[str]: ...

    @property
    def field_count(self) -> int: ...

    @property
    def has_time(self) -> bool: ...

    @property
    def has_tension(self) -> bool: ...

    @property
    def forced(self) -> bool:
        """Whether a forcing or boundary data make the fit affine in the data, and not linear."""

    def penalty(self, setting: Setting, left: Solution, right: Solution) -> Floats:
        """The bilinear form of λ·penalty for each pair of columns, (k,)."""

    def sensitivity(
        self, setting: Setting, left: Solution, right: Solution, wanted: Sequence[Tunable]
    ) -> Floats:
        """The derivatives of Σ `penalty` in log λ and then in each entry of the `wanted`, with both f held fixed."""

    def loads(self, setting: Setting, fit: Solution, wanted: Sequence[Tunable]) -> Load:
        """For one `fit`, the derivatives of half λ·penalty's gradient: a column for each of `sensitivity`'s."""

    def noise(self, setting: Setting, seed: int, draws: Integers) -> Load:
        """A load whose effect on the normal equations has the matrix of λ·penalty as its covariance."""

    def parameters(self, theta: Theta) -> dict[str, Any]:
        """The unknown terms at θ, by name, in the user's units. Not collective."""

    def extremes(self, f: Floats) -> tuple[float, float]:
        """The least and the greatest value of the field, for one column, where it has an estimate."""


def has_scales(prior: Prior) -> bool:
    """Whether the field itself has more than one scale."""
    return prior.has_tension or prior.field_count > 1


class Scales(Protocol):
    """What a search starts from and keeps within, for rows with some `weights` (n,)."""

    @property
    def size(self) -> int:
        """The number of basis functions in space."""

    @property
    def dimension(self) -> int:
        """That of the cells."""

    def starting_lam(self, weights: Floats, theta: Theta) -> float:
        """The λ that suits a smooth field, and goes with the starts of the other terms' weights."""

    def lam_for(self, weights: Floats, theta: Theta, modes: float) -> float:
        """The λ that leaves about `modes` degrees of freedom in space, if the data were spread evenly."""

    def lam_span(self, weights: Floats, theta: Theta, modes: float) -> tuple[float, float]:
        """The λ that resolves every direction as `modes` would on a cube, and the λ that damps the longest wave.

        On a thin domain the first is far below `lam_for(modes)`, which spends them all along the domain.
        """

    def field_gram(self, weights: Floats, tunable: Tunable) -> Floats:
        """(functions, functions) the mean over the data of the products of the functions of an unknown that varies."""


class Solver(Protocol):
    """What the mixed system can tell besides fits. B is H + λP."""

    @property
    def name(self) -> str: ...

    @property
    def factorised(self) -> bool:
        """Whether further right-hand sides are cheap."""

    @property
    def iterations(self) -> int:
        """The most that one solve has taken at the latest λ; 0 with factors."""

    @property
    def has_determinant(self) -> bool: ...

    def log_determinant(self, setting: Setting) -> float:
        """log |FᵀWF| − Σ log(1 − σ), for the free directions F and the smoother's other eigenvalues σ."""

    def prior_response(self, setting: Setting, load: Load) -> Solution:
        """(λP)⁻¹ times a `load` that does not push on the free directions, up to any part along those."""

    def variances(
        self, setting: Setting, observer: SparseObserver | None, *, sampling: bool, solves: int
    ) -> Floats | None:
        """(p, 2): oB⁻¹oᵀ for each row o of the `observer` or of Ψ, and if `sampling` oB⁻¹HB⁻¹oᵀ.

        It is None where that many `solves` would be cheaper, or are the only way.
        """

    def site_covariance(self, setting: Setting) -> Floats | None:
        """ΨB⁻¹Ψᵀ for one row of each site, whole on every rank, and unchecked. None if it takes a solve for each."""

    def forget(self) -> None:
        """Free what only the steps of a search need."""


class Smoother(Protocol):
    """Maps blocks of data to fields."""

    @property
    def observation(self) -> Observation: ...

    @property
    def prior(self) -> Prior: ...

    @property
    def scales(self) -> Scales: ...

    @property
    def solver(self) -> Solver: ...

    rows: Rows
    """The data."""
    coefficients: Rows
    """The entries of f."""
    tunables: list[Tunable]
    free: csr_array
    """(n, m): the independent directions in the data that the penalty leaves free, such as constants."""
    free_terms: Integers
    """(m,) the term of each, in rising order."""

    @property
    def undetermined(self) -> Floats:
        """(N, 1): a mix of all fields that can be added to the estimate without changing the fit or the penalty."""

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

    def linearised(self, f: Floats) -> "Smoother":
        """The smoother whose Ψ is the curved rows' gradient at f (N, 1). Both share a solver, and stay usable."""

    def without_forcing(self) -> "Smoother":
        """The same with the forcing and the boundary data at 0. Both share a solver, and stay usable."""
