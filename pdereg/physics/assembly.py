"""Assembling forms into SciPy arrays that hold this rank's rows, with global column numbers and one common pattern."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from scipy.sparse import csr_array

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import anywhere
from pdereg.geometry.basis import Basis


class Assembled(NamedTuple):
    """A, uₕ, and E if there is a tension; or their derivatives. E is A itself where there is no transport.

    If the PDE changes in time, they are means over its `steps`.
    """

    operator: csr_array
    source: Floats
    energy: csr_array | None
    steps: "Steps | None" = None


class Steps(NamedTuple):
    """At each of m steps, the entries (nnz, m) of A and uₕ (N, m)."""

    operators: Floats
    sources: Floats


def averaged(steps: Steps, pattern: csr_array) -> Assembled:
    mean = csr_array((steps.operators.mean(axis=1), pattern.indices, pattern.indptr), pattern.shape)
    return Assembled(mean, steps.sources.mean(axis=1), None, steps)


def moves_constants(matrix: csr_array) -> Booleans:
    """Whether each of this rank's rows of an operator reacts to a constant."""
    return np.abs(matrix.sum(axis=1)) > 1e-12 * abs(matrix).sum(axis=1)


class Assembler:
    """For compiled forms on one basis, where None stands for 0. All of it is collective."""

    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        self._mass_form = fem.form(ufl.TrialFunction(basis.space) * ufl.TestFunction(basis.space) * ufl.dx)

    @cached_property
    def mass(self) -> csr_array:
        return self.matrix(self._mass_form)

    @cached_property
    def _pattern(self) -> csr_array:
        """The common pattern, whose values are positions in DOLFINx's matrix."""
        dofs = self.basis.dofs
        matrix = self.basis.functions.layout(self._mass_form)
        starts = matrix.indptr[: dofs.size + 1]
        kind = np.int32 if max(dofs.count, starts[-1]) < 2**31 else np.int64
        global_numbers = np.concatenate([dofs.indices, matrix.index_map(1).ghosts], dtype=kind)
        columns = global_numbers[matrix.indices[: starts[-1]]]
        pattern = csr_array(
            (np.arange(len(columns), dtype=kind), columns, starts.astype(kind)), (dofs.size, dofs.count)
        )
        pattern.sort_indices()  # or SciPy may do it later, in place, under the matrices that share them
        return pattern

    def matrix(self, form: Any) -> csr_array:
        pattern = self._pattern
        values = np.zeros(pattern.nnz) if form is None else self.basis.functions.entries(form, pattern.data)
        return csr_array((self._finite(values), pattern.indices, pattern.indptr), pattern.shape)

    def vector(self, form: Any) -> Floats:
        if form is None:
            return np.zeros(self.basis.dofs.size)
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)
        return self._finite(vector.array[: self.basis.dofs.size].copy())

    def _finite(self, values: Floats) -> Floats:
        if anywhere(self.basis.domain.comm, ~np.isfinite(values)):
            raise InputError("The PDE is not finite: a term is NaN or infinite somewhere, or a cell is flat.")
        return values
