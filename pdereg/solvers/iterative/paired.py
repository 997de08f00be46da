"""One field's mixed system as a matrix of 2×2 blocks, in which f and g alternate. All of it is collective."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array, eye_array, kron

from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.base.rows import Rows
from pdereg.solvers.factors import Factors
from pdereg.solvers.iterative.subproblems import LoneField
from pdereg.solvers.matrix import Matrix, decoupled, from_rows, to_rows


class Parts(NamedTuple):
    """The H, A and M of [H, Aᵀ; A, −M]."""

    gram: PETSc.Mat
    operator: PETSc.Mat
    mass: PETSc.Mat

    @classmethod
    def of_field(cls, field: LoneField) -> "Parts":
        """H + λℛ with the springs, s𝒜 and ℳ."""
        own = field.term.coefficients
        shape = (own.size, own.count)
        sums = {"roughness": field.gram(), "operator": csr_array(shape), "mass": csr_array(shape)}
        factors = {"roughness": field.lam, "operator": field.root, "mass": 1.0}
        for name, rows, columns, values in field.term.entries():
            sums[name] += csr_array((factors[name] * values, (rows - own.offset, columns)), shape)
        return cls(*(cut_loose(own, sums[name], field.fixed, name == "operator") for name in sums))

    def coarsened(self, interpolation: PETSc.Mat) -> "Parts":
        """The Galerkin product of each."""
        products = [part.ptap(interpolation) for part in self]
        coarse = Parts(*(product.copy() for product in products))  # a product holds on to its factors
        for product in products:
            product.destroy()
        return coarse

    def overlap(self, layers: int) -> Integers:
        """The numbers of this rank's rows, of all that H joins to them, and of so many `layers` of neighbours."""
        first, end = self.mass.getOwnershipRange()
        reached = []
        for part, depth in ((self.gram, 1), (self.mass, layers)):
            rows = PETSc.IS().createGeneral(np.arange(first, end, dtype=PETSc.IntType), PETSc.COMM_SELF)
            part.increaseOverlap(rows, depth)
            reached.append(rows.getIndices().copy())
            rows.destroy()
        return np.union1d(*reached)

    def local(self, numbers: Integers) -> "Parts":
        """Those rows and columns in that order, on this rank alone."""
        chosen = PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), PETSc.COMM_SELF)
        local = Parts(*(part.createSubMatrices(chosen)[0] for part in self))
        chosen.destroy()
        return local

    def paired(self) -> PETSc.Mat:
        flipped = self.operator.transpose(PETSc.Mat())
        entries = [to_rows(part) for part in (self.gram, flipped, self.operator, self.mass)]
        flipped.destroy()
        pattern = sum(map(_ones, entries[1:]), start=_ones(entries[0]))
        pattern.sort_indices()
        places = _places(pattern)
        blocks = np.zeros((pattern.nnz, 4))
        for entry, part in enumerate(entries):
            blocks[np.searchsorted(places, _places(part)), entry] = part.data
        blocks[:, 3] *= -1
        del entries, places
        size = (2 * pattern.shape[0], 2 * pattern.shape[1])
        arrays = (pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType), blocks.ravel())
        return PETSc.Mat().createBAIJ((size, size), 2, csr=arrays, comm=self.mass.comm)

    def diagonals(self) -> Floats:
        """(3, N): those of H, of AᵀM⁻¹A with M taken for its diagonal, and of M."""
        gram, mass = self.gram.getDiagonal(), self.mass.getDiagonal()
        masses = mass.getArray(readonly=True)
        # A fixed node has no mass. Any will do, since it has no neighbours either.
        masses = np.where(masses > 0, masses, mass.max()[1])
        rows = to_rows(self.operator)
        diagonals = np.stack([gram.getArray(readonly=True), rows.power(2).sum(axis=1) / masses, masses])
        gram.destroy()
        mass.destroy()
        return diagonals

    def destroy(self) -> None:
        for part in self:
            part.destroy()


class PairFactors:
    """The exact inverse of a mixed system, whose `parts` it destroys."""

    def __init__(self, parts: Parts) -> None:
        gram, penalty, mass = parts.diagonals()
        self._scales = alternating(np.stack([gram + penalty, mass])[:, :, None]) ** -0.5
        matrix = parts.paired()
        parts.destroy()
        scales = matrix.createVecLeft()
        scales.getArray()[:] = self._scales[:, 0]
        matrix.diagonalScale(scales, scales)
        scales.destroy()
        self._factors = Factors.of(matrix, "in the preconditioner")

    def __call__(self, residual: Floats) -> Floats:
        """Apply to (2, N, k)."""
        return separated(self._scales * self._factors(self._scales * alternating(residual)))

    def destroy(self) -> None:
        self._factors.destroy()


def cut_loose(own: Rows, rows: csr_array, fixed: Booleans, is_operator: bool = False) -> PETSc.Mat:
    """A matrix whose `fixed` rows and columns are empty, but for a diagonal of typical size if it `is_operator`."""
    loose = decoupled(Matrix(own.comm, rows, own.size), fixed, 0.0).rows
    if is_operator:
        # Added afterwards, since a transport can cancel a diagonal entry, which sums of matrices then drop.
        size = own.sum(np.abs(rows.data)) / (2 * own.count)
        held = np.flatnonzero(fixed)
        loose = loose + csr_array((np.full(len(held), size), (held, own.indices[held])), rows.shape)
    return from_rows(own.comm, loose, own.size)


def repeated(interpolation: PETSc.Mat, times: int) -> PETSc.Mat:
    """The same interpolation for each of the values that follow each other at a node."""
    rows = csr_array(kron(to_rows(interpolation), eye_array(times), format="csr"))
    return from_rows(interpolation.comm.tompi4py(), rows, times * interpolation.getLocalSize()[1])


def alternating(pair: Floats) -> Floats:
    """(2N, k) from (2, N, k). Not collective."""
    return pair.transpose(1, 0, 2).reshape(2 * pair.shape[1], pair.shape[2])


def separated(block: Floats) -> Floats:
    """(2, N, k) from (2N, k). Not collective."""
    return block.reshape(len(block) // 2, 2, block.shape[1]).transpose(1, 0, 2)


def _ones(rows: csr_array) -> csr_array:
    return csr_array((np.ones(rows.nnz, dtype=bool), rows.indices, rows.indptr), rows.shape)


def _places(rows: csr_array) -> Integers:
    """Where each entry stands in the flattened rows."""
    return np.repeat(np.arange(rows.shape[0]) * rows.shape[1], np.diff(rows.indptr)) + rows.indices
