"""Several penalised terms as one, whose matrices are block diagonal.

Each rank holds its rows of the first term, then its rows of the second, and so on. The weight of term k is λ·rₖ,
with r₁ = 1 and the others in θ. So the stack has 𝒜 = diag(√rₖ·𝒜ₖ) and ℛ = diag(rₖ·ℛₖ), and one λ scales it all.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array

from pdereg.base.arrays import Floats, Integers
from pdereg.base.rows import Rows
from pdereg.smoother import Theta, weight_name
from pdereg.solvers.terms.field import FieldTerm
from pdereg.solvers.terms.term import Entries, PenalisedTerm


class Placed(NamedTuple):
    """A term, this rank's rows of it in the stack, and its weight over λ."""

    term: PenalisedTerm
    rows: slice
    ratio: float


class Stack:
    """Its attributes and methods are those of a `PenalisedTerm`. The summed fields come first. Collective."""

    def __init__(self, terms: Sequence[PenalisedTerm]) -> None:
        assert isinstance(terms[0], FieldTerm)
        self.first = terms[0]
        self.terms = list(terms)
        comm = terms[0].coefficients.comm
        self.coefficients = Rows(comm, sum(term.coefficients.size for term in terms))
        # Where each term starts among each rank's rows.
        self._starts = np.cumsum(
            [0 * self.coefficients.sizes, *(t.coefficients.sizes for t in terms)], axis=0
        )
        own = self._starts[:, comm.rank]
        self._slices = [slice(start, end) for start, end in pairwise(own)]
        self._ratios = [1.0] * len(terms)
        self.fixed = np.concatenate([term.fixed for term in terms])
        self.lift = np.concatenate([term.lift for term in terms])
        self.lumped = np.concatenate([term.lumped for term in terms])
        self.lumped_norm = np.concatenate([term.lumped_norm for term in terms])
        self.free = csr_array(block_diag([term.free for term in terms], format="csr"))
        self.has_roughness = any(term.has_roughness for term in terms)

    def __iter__(self) -> Iterator[Placed]:
        return map(Placed, self.terms, self._slices, self._ratios)

    def set(self, theta: Theta) -> None:
        for term in self.terms:
            term.set(theta)
        self._ratios[1:] = [float(np.exp(theta[weight_name(term.name)][0])) for term in self.terms[1:]]

    def each(self, part: Callable[[Placed], Floats]) -> Floats:
        """The blocks that `part` gives for the terms, one under another."""
        parts = [part(placed) for placed in self]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    @property
    def source(self) -> Floats:
        return self.each(lambda one: np.sqrt(one.ratio) * one.term.source)

    def apply(self, block: Floats, transposed: bool = False) -> Floats:
        return self.each(lambda one: _times(np.sqrt(one.ratio), one.term.apply(block[one.rows], transposed)))

    def apply_mass(self, block: Floats) -> Floats:
        return self.each(lambda one: one.term.apply_mass(block[one.rows]))

    def apply_roughness(self, block: Floats, has_level: bool = False) -> Floats:
        return self.each(lambda one: _times(one.ratio, one.term.apply_roughness(block[one.rows], has_level)))

    def sizes(self) -> tuple[Floats, Floats]:
        both = self.each(lambda one: np.hstack(one.term.sizes()) * [np.sqrt(one.ratio), one.ratio])
        return both[:, :1], both[:, 1:]

    def entries(self) -> Iterator[Entries]:
        for index, (term, _, ratio) in enumerate(self):
            factors = {"operator": np.sqrt(ratio), "mass": 1.0, "roughness": ratio}
            for matrix, rows, columns, values in term.entries():
                rows = self.numbers(index, rows)
                yield Entries(matrix, rows, self.numbers(index, columns), _times(factors[matrix], values))

    def extended(self, f: Floats) -> Floats:
        return self.each(lambda one: one.term.extended(f[one.rows]))

    def gathered(self, load: Floats) -> Floats:
        return self.each(lambda one: one.term.gathered(load[one.rows]))

    def summed(self, f: Floats) -> Floats:
        """The field itself, in the first term's basis, from the coefficients (N, k) of all terms."""
        return np.sum([term.published(f[own]) for term, own, _ in self if term.is_summed], axis=0)

    def sums(self, values: Floats) -> Floats:
        """(terms, k) the sum of `values` (N, k) over each term."""
        return self.coefficients.sum(np.array([[values[rows].sum(axis=0) for rows in self._slices]]))

    def numbers(self, index: int, own_numbers: Integers) -> Integers:
        """The stack's global numbers for those of one term. Not collective."""
        if len(self.terms) == 1:
            return own_numbers
        coefficients = self.terms[index].coefficients
        shifts = self.coefficients.offsets[:-1] + self._starts[index] - coefficients.offsets[:-1]
        return own_numbers + shifts[coefficients.owners(own_numbers)]

    def joined(self, bases: dict[int, csr_array]) -> csr_array:
        """Rows in the stack's coefficients, from the same rows in those of some terms. Not collective.

        Entries that are zero stay in the pattern.
        """
        if len(self.terms) == 1:
            return bases[0]
        parts = {index: basis.tocoo() for index, basis in bases.items()}
        rows = np.concatenate([part.row for part in parts.values()])
        columns = np.concatenate([self.numbers(index, part.col) for index, part in parts.items()])
        values = np.concatenate([part.data for part in parts.values()])
        return csr_array(
            (values, (rows, columns)), (next(iter(bases.values())).shape[0], self.coefficients.count)
        )

    def split(self, basis: csr_array) -> dict[int, csr_array]:
        """The inverse of `joined`, for every term. Not collective."""
        if len(self.terms) == 1:
            return {0: basis}
        entries = basis.tocoo()
        owners = self.coefficients.owners(entries.col)
        local = entries.col - self.coefficients.offsets[owners]
        bases = {}
        for index, term in enumerate(self.terms):
            within = local - self._starts[index, owners]
            own = (within >= 0) & (within < term.coefficients.sizes[owners])
            columns = within[own] + term.coefficients.offsets[owners[own]]
            shape = (basis.shape[0], term.coefficients.count)
            bases[index] = csr_array((entries.data[own], (entries.row[own], columns)), shape)
        return bases


def _times(factor: float, block: Floats) -> Floats:
    """Spares the model of one field a pass over its vectors."""
    return block if factor == 1 else factor * block
