"""PETSc matrices that multiply NumPy blocks, and the housekeeping that PETSc needs."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import csr_array

from pdereg.base.arrays import Floats

_prefixes = itertools.count()


def petsc_comm(comm: MPI.Comm) -> MPI.Comm:
    """The world, if `comm` only duplicates it: every mesh has its own duplicate, and PETSc would keep one more."""
    return MPI.COMM_WORLD if comm.Compare(MPI.COMM_WORLD) in (MPI.IDENT, MPI.CONGRUENT) else comm


def free_unused(comm: MPI.Comm) -> None:
    """Destroy the PETSc objects that all ranks have dropped. In parallel they wait for this. Collective."""
    PETSc.garbage_cleanup(petsc_comm(comm))


def starting_with(values: Mapping[str, Any], start: str) -> dict[str, Any]:
    """The options whose names begin with `start`, with or without a leading dash."""
    return {name: value for name, value in values.items() if name.lstrip("-").startswith(start)}


@contextmanager
def options(values: Mapping[str, Any]) -> Iterator[str]:
    """Put options in PETSc's database under a new prefix, which is yielded, and remove them afterwards."""
    prefix = f"pdereg{next(_prefixes)}_"
    database = PETSc.Options(prefix)
    for name, value in values.items():
        database[name.lstrip("-")] = value
    try:
        yield prefix
    finally:
        for name in values:
            del database[name.lstrip("-")]


def from_rows(comm: MPI.Comm, rows: csr_array, own_columns: int) -> PETSc.Mat:
    """A distributed matrix from each rank's `rows`, whose column numbers are global. Collective."""
    arrays = (
        rows.indptr.astype(PETSc.IntType, copy=False),
        rows.indices.astype(PETSc.IntType, copy=False),
        rows.data,
    )
    sizes = ((rows.shape[0], PETSc.DECIDE), (own_columns, rows.shape[1]))
    return PETSc.Mat().createAIJ(sizes, csr=arrays, comm=petsc_comm(comm))


def to_rows(mat: PETSc.Mat) -> csr_array:
    """This rank's rows, with global column numbers."""
    starts, columns, values = mat.getValuesCSR()
    return csr_array((values, columns, starts), shape=(len(starts) - 1, mat.getSize()[1]))


def dense(comm: Any, block: Floats) -> PETSc.Mat:
    """A distributed dense matrix that holds a copy of each rank's `block`. Collective."""
    mat = PETSc.Mat().createDense(((len(block), PETSc.DECIDE), (PETSc.DECIDE, block.shape[1])), comm=comm)
    mat.setUp()
    mat.assemble()
    if len(block):
        mat.getDenseArray()[:] = block
    return mat


def take_dense(mat: PETSc.Mat) -> Floats:
    """This rank's rows of a dense matrix, which is destroyed. Collective."""
    shape = (mat.getLocalSize()[0], mat.getSize()[1])
    block = np.array(mat.getDenseArray(readonly=True), order="C") if shape[0] else np.zeros(shape)
    mat.destroy()
    return block


class Matrix:
    """A distributed sparse matrix whose products with this rank's rows (·, k) are collective."""

    def __init__(self, mat: PETSc.Mat) -> None:
        self.mat = mat
        self._right, self._left = mat.createVecs()
        # PETSc's product with a dense block crashes where a rank owns no column.
        self._most_by_column = 3 if np.diff(mat.getOwnershipRangesColumn()).all() else np.inf

    @classmethod
    def from_rows(cls, comm: MPI.Comm, rows: csr_array, own_columns: int) -> "Matrix":
        return cls(from_rows(comm, rows, own_columns))

    def __matmul__(self, block: Floats) -> Floats:
        if block.shape[1] > self._most_by_column:
            return self._times_dense(self.mat.matMult, block)
        return self._by_column(self.mat.mult, self._right, self._left, block)

    def transposed(self, block: Floats) -> Floats:
        if block.shape[1] > self._most_by_column:
            return self._times_dense(self.mat.transposeMatMult, block)
        return self._by_column(self.mat.multTranspose, self._left, self._right, block)

    def diagonal(self) -> Floats:
        return self.mat.getDiagonal(self._left).getArray(readonly=True).copy()

    def _times_dense(self, multiply: Any, block: Floats) -> Floats:
        factor = dense(self.mat.comm, block)
        product = take_dense(multiply(factor))
        factor.destroy()
        return product

    @staticmethod
    def _by_column(multiply: Any, source: PETSc.Vec, target: PETSc.Vec, block: Floats) -> Floats:
        product = np.empty((target.getLocalSize(), block.shape[1]))
        for column in range(block.shape[1]):
            source.getArray()[:] = block[:, column]
            multiply(source, target)
            product[:, column] = target.getArray(readonly=True)
        return product
