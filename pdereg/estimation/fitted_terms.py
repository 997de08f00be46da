"""The estimate of each penalised term, which needs no solver, and the terms at new rows. All of it is collective."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pdereg.base.arrays import Floats
from pdereg.base.parallel import total
from pdereg.effects.effect import Blocked, Effect
from pdereg.effects.grouped import Grouped
from pdereg.estimation.field_values import FieldValues, Sampler
from pdereg.geometry.meshed import MeshedDomain
from pdereg.inputs.sites import Sites
from pdereg.smoother import Theta
from pdereg.solvers.matrix import Matrix
from pdereg.solvers.terms.stack import Stack


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedTerm:
    """One of the summed fields if it has no `effect`.

    Attributes:
        estimate: A field in the basis of the model's first domain, or this rank's `block_rows` (N,) of an effect.
        lam: Its own weight.
        theta: Of its own tunables.
    """

    name: str
    effect: Effect | None
    estimate: FieldValues | Floats
    lam: float
    theta: Theta

    @property
    def coefficients(self) -> Floats:
        """This rank's (N, 1). Not collective."""
        estimate = self.estimate
        return (estimate.coefficients if isinstance(estimate, FieldValues) else estimate).reshape(-1, 1)

    def sampler(self, domain: MeshedDomain, sites: Sites | None, values: Floats) -> Sampler:
        """An effect's basis at rows that have its `values` (n, arity), which may be NaN, and lie at the `sites`."""
        known = ~np.isnan(values).any(axis=1)
        values = np.nan_to_num(values)
        if isinstance(self.effect, Blocked):
            rows = Matrix(domain.comm, self.effect.rows(values), len(self.coefficients))
            return Sampler(rows, known, np.ones(len(values)))
        assert isinstance(self.estimate, FieldValues) and sites is not None
        scaled = csr_array(sites.space.multiply(values))
        return self.estimate.sampler_at(Sites(scaled, sites.extent, sites.found & known))

    def values(self, sampler: Sampler) -> Floats:
        return sampler.masked((sampler.observer @ self.coefficients)[:, 0])


def levels_covariance(
    stack: Stack, terms: Sequence[FittedTerm], loads: Floats, among: Container[int] | None
) -> Floats:
    """See `Estimation.of_levels`: of the terms `among` those, or of all. This is in units of the scale."""
    count = loads.shape[1]
    covariance = np.zeros((count, count))
    for index, (placed, term) in enumerate(zip(stack, terms, strict=True)):
        if isinstance(term.effect, Grouped) and (among is None or index in among):
            by_level = loads[placed.rows].reshape(-1, term.effect.width, count)
            prior = term.effect.covariance(term.theta) / term.lam
            covariance += np.tensordot(by_level, prior @ by_level, axes=([0, 1], [0, 1]))
    return total(stack.coefficients.comm, covariance)


class TermsObserver:
    """A `SparseObserver` of the whole stack, from the `matrices` of some terms in their published bases."""

    def __init__(self, stack: Stack, matrices: Mapping[int, Matrix]) -> None:
        self._stack = stack
        self._matrices = matrices
        self._size = stack.coefficients.size
        self._parts = [(matrices[index], one) for index, one in enumerate(stack) if index in matrices]

    def __matmul__(self, coefficients: Floats) -> Floats:
        return np.sum(
            [matrix @ one.term.published(coefficients[one.rows]) for matrix, one in self._parts], axis=0
        )

    def transposed(self, values: Floats) -> Floats:
        load = np.zeros((self._size, values.shape[1]))
        for matrix, one in self._parts:
            load[one.rows] = one.term.received(matrix.transposed(values))
        return load

    def rows(self) -> csr_array:
        terms = self._stack.terms
        bases = {index: terms[index].observed(matrix.rows) for index, matrix in self._matrices.items()}
        return self._stack.joined(bases)
