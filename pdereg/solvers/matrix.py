"""Distributed sparse matrices that multiply NumPy blocks, and the way to PETSc and back."""

import copy
import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import csr_array

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.communicators import lasting
from pdereg.base.errors import InputError
from pdereg.base.rows import Rows
from pdereg.solvers.halo import Halo
from pdereg.solvers.kernels import Pattern, has_kernels

_MOST_GLOBAL = int(np.iinfo(PETSc.IntType).max)
_MOST_OWN = int(np.iinfo(np.int32).max)
_prefixes = itertools.count()


def require_indexable(count: float, what: str) -> None:
    """Refuse a size of the whole problem that PETSc's integers cannot number."""
    if count > _MOST_GLOBAL:
        raise InputError(
            f"The model has {count:.3g} {what}, but this PETSc numbers them with 32 bits, up to {_MOST_GLOBAL:.3g}. "
            "Use a coarser mesh or fewer time steps, or a PETSc that was built with 64-bit indices."
        )


def require_own_indexable(comm: MPI.Comm, count: int, what: str) -> None:
    """The same for one rank's share, which always has 32 bits. Collective."""
    if (most := comm.allreduce(int(count), op=MPI.MAX)) > _MOST_OWN:
        raise InputError(
            f"One rank would hold {most:.3g} {what}, and 32-bit indices end at {_MOST_OWN:.3g}. Use more ranks."
        )


def free_unused(comm: MPI.Comm) -> None:
    """Destroy the PETSc objects that all ranks have dropped. In parallel they wait for this. Collective."""
    PETSc.garbage_cleanup(lasting(comm))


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
    return PETSc.Mat().createAIJ(sizes, csr=arrays, comm=lasting(comm))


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
    """A distributed sparse matrix. All of it is collective, and its values never change.

    Blocks are this rank's rows (·, k), or (groups, ·, k) for several at once.

    Attributes:
        rows: This rank's rows, with global column numbers in rising order.
        columns: How those numbers are spread over the ranks.
        pattern: The same rows in local numbers, among which the `halo` comes last.
    """

    def __init__(self, comm: MPI.Comm, rows: csr_array, own_columns: int) -> None:
        if not rows.has_canonical_format:  # SciPy would otherwise sort it later, in place
            rows = rows.copy()
            rows.sum_duplicates()
        require_own_indexable(comm, max(rows.nnz, own_columns), "entries of a matrix")
        self.rows = rows.astype(float, copy=False)
        self.columns = Rows(comm, own_columns)
        self.halo = Halo(self.columns, rows.indices)
        self.pattern = Pattern(
            rows.indptr, self.halo.local_numbers(rows.indices), own_columns + self.halo.size
        )

    @classmethod
    def of(cls, comm: MPI.Comm, mat: PETSc.Mat) -> "Matrix":
        """The same as `mat`, which is destroyed."""
        matrix = cls(comm, to_rows(mat), mat.getLocalSize()[1])
        mat.destroy()
        return matrix

    @property
    def comm(self) -> MPI.Comm:
        return self.columns.comm

    @property
    def values(self) -> Floats:
        return self.rows.data

    def with_values(self, values: Floats) -> "Matrix":
        """Another matrix of the same pattern. Not collective."""
        other = copy.copy(self)
        other.rows = csr_array((values, self.rows.indices, self.rows.indptr), self.rows.shape)
        return other

    def to_petsc(self) -> PETSc.Mat:
        """A copy, for the caller to destroy."""
        return from_rows(self.comm, self.rows, self.columns.size)

    def fill(self, mat: PETSc.Mat) -> None:
        """Give its values to a `mat` of the same pattern."""
        numbers = (array.astype(PETSc.IntType, copy=False) for array in (self.rows.indptr, self.rows.indices))
        mat.setValuesCSR(*numbers, self.values)
        mat.assemble()

    def __matmul__(self, block: Floats) -> Floats:
        if has_kernels():
            return self.times(block)
        # A saved fit predicts also where there is no compiler.
        local = csr_array((self.values, self.pattern.columns, self.pattern.starts), self.pattern.shape)
        return local @ self.halo.extended(_contiguous(block))

    def times(self, block: Floats, **terms: Any) -> Floats:
        """The product, with any of the `terms` of `Pattern.times`."""
        return self.pattern.times(self.values, self.halo.extended(_contiguous(block)), **terms)

    def transposed(self, block: Floats) -> Floats:
        return self.halo.summed(self.pattern.transposed_times(self.values, _contiguous(block)))

    def at_columns(self, values: NDArray[Any]) -> Floats:
        """For each entry, the value of its column, given the `values` of this rank's own columns."""
        return self.halo.extended(values[:, None].astype(float))[self.pattern.columns, 0]

    def diagonal(self) -> Floats:
        """Not collective."""
        return self.rows.diagonal(self.columns.offset)


def sparse_product(
    multiply: Callable[[PETSc.Mat, PETSc.Mat], PETSc.Mat], left: Matrix, right: Matrix
) -> Matrix:
    """One of PETSc's products, such as `PETSc.Mat.matMult`, which keep the entries that cancel. Collective."""
    factors = left.to_petsc(), right.to_petsc()
    product = Matrix.of(left.comm, multiply(*factors))
    for factor in factors:
        factor.destroy()
    return product


def decoupled(matrix: Matrix, is_held: Booleans, diagonal: float) -> Matrix:
    """With only a `diagonal` entry in the rows and columns that are held. Collective."""
    is_held = matrix.halo.extended(is_held[:, None].astype(float))[:, 0] > 0
    rows = matrix.pattern.row_numbers()
    columns = matrix.pattern.columns
    values = np.where(is_held[rows] | is_held[columns], 0.0, matrix.values)
    values[is_held[rows] & (rows == columns)] = diagonal
    return matrix.with_values(values)


def _contiguous(block: Floats) -> Floats:
    return np.ascontiguousarray(block, dtype=float)
