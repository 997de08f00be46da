"""What the mixed system asks of one penalised term.

Every term has the penalty (𝒜f − u)ᵀℳ⁻¹(𝒜f − u) + fᵀℛf in its own coefficients f. Blocks are this rank's rows
(N, k) of those, and all methods are collective.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from scipy.sparse import csr_array

from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.base.rows import Rows
from pdereg.smoother import Solution, Theta, Tunable


class Entries(NamedTuple):
    """Triplets of one `matrix` of a term: "operator", "mass" or "roughness". The numbers are the term's own."""

    matrix: str
    rows: Integers
    columns: Integers
    values: Floats


class Change(NamedTuple):
    """The derivatives in one entry of θ: of 𝒜 (which may be transposed), of u, and of ℛ. None stands for 0."""

    operator: Callable[[Floats, bool], Floats] | None = None
    source: Floats | float = 0.0
    roughness: Callable[[Floats], Floats] | None = None


class PenalisedTerm(ABC):
    """A term at the θ last set, and at a weight of 1.

    Attributes:
        psi: This rank's rows of the term's basis at the data.
        is_summed: Whether it is part of the field itself, as against the effect of a covariate.
        tunables: Those of its own, which its weight is not.
        fixed, lift: (N,) where f is given, and (N, 1) an f that has those values.
        free: (N, m) what costs nothing. Each column is 1 at an entry where the others are 0.
        lumped, lumped_norm: (N, 1) the measure that each coefficient stands for, and ℳ's diagonal stand-in.
    """

    name: str
    psi: csr_array
    is_summed: bool
    coefficients: Rows
    tunables: list[Tunable]
    fixed: Booleans
    lift: Floats
    free: csr_array
    lumped: Floats
    lumped_norm: Floats
    has_roughness: bool

    @abstractmethod
    def set(self, theta: Theta) -> None: ...

    @property
    @abstractmethod
    def source(self) -> Floats:
        """u, (N, 1)."""

    @abstractmethod
    def apply(self, block: Floats, transposed: bool = False) -> Floats:
        """𝒜 or 𝒜ᵀ times `block`."""

    @abstractmethod
    def apply_mass(self, block: Floats) -> Floats: ...

    def apply_roughness(self, block: Floats, has_level: bool = False) -> Floats:
        """ℛ times `block`. If that `has_level`, what ℛ ignores but rounding does not is taken out first."""
        return 0 * block

    @abstractmethod
    def sizes(self) -> tuple[Floats, Floats]:
        """About the sizes (N, 1) of the rows of 𝒜 and of ℛ."""

    @abstractmethod
    def entries(self) -> Iterator[Entries]:
        """Their pattern does not depend on θ."""

    @abstractmethod
    def changes(self, tunable: Tunable) -> Iterator[Change]:
        """One for each entry of one of its `tunables`."""

    @abstractmethod
    def noise(self, seed: int, draws: Integers) -> tuple[Floats, Floats]:
        """Draws with the covariances ℛ and ℳ."""

    @abstractmethod
    def shares(self, psi: csr_array) -> csr_array:
        """How a row of unit weight spreads over the coefficients: its part of a diagonal stand-in for H."""

    @abstractmethod
    def density(self, counts: Floats, lam: float) -> Floats | float:
        """What stands in for H over ℳ, given the data's weight `counts` (N,) on each coefficient."""

    def field_slopes(self, left: Solution, right: Solution, rows: slice, lam: float) -> dict[str, Floats]:
        """For the tunables of unknowns that vary in space, this rank's share of `Smoother.sensitivity`, by name.

        The solutions are those of the stack, in which the term has the `rows` and the weight `lam`.
        """
        return {}

    def forget(self) -> None:  # noqa: B027
        """Drop what it keeps for the next step of a search."""

    def parameters(self, theta: Theta) -> dict[str, Any]:
        """Its unknowns, by name, in the user's units. Not collective."""
        return {}

    def observed(self, psi: csr_array) -> csr_array:
        """Rows in the basis that results use, in the coefficients that are solved for."""
        return psi

    def extended(self, f: Floats) -> Floats:
        """f with the entries that are not solved for, but follow from the others."""
        return f

    def gathered(self, load: Floats) -> Floats:
        """The transpose of `extended`."""
        return load

    def published(self, f: Floats) -> Floats:
        """f in the basis that results use: for a field, that of the model's first domain."""
        return f

    def received(self, load: Floats) -> Floats:
        """The transpose of `published`."""
        return load
