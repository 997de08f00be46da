"""Which columns repeat others, told from the triangle of their QR factorisation."""

import numpy as np
from mpi4py import MPI
from scipy.linalg import solve_triangular

from pdereg.base.arrays import Floats, Integers
from pdereg.base.parallel import from_root

# As in `Design`: a column is dependent if so little of it is left by those before it.
TOLERANCE = 1e-7


def triangle_of(comm: MPI.Comm, block: Floats) -> Floats:
    """R (k, k), upper triangular, with RᵀR = XᵀX for the rows (n, k) of all ranks. Collective."""
    width = block.shape[1]
    shares = comm.gather(np.linalg.qr(block, mode="r")) or []
    # The zeros make R square when there are fewer rows than columns.
    return from_root(comm, lambda: np.linalg.qr(np.vstack([*shares, np.zeros((width, width))]), mode="r"))


def first_dependent(triangle: Floats, floors: Floats) -> int | None:
    """The first column of which those before it leave no more than its floor."""
    found = np.flatnonzero(np.abs(np.diag(triangle)) <= floors)
    return int(found[0]) if len(found) else None


def repeated_by(triangle: Floats, column: int) -> Integers:
    """The columns that the first dependent `column` is a combination of."""
    sizes = np.linalg.norm(triangle, axis=0)
    combination = solve_triangular(triangle[:column, :column], triangle[:column, column])
    return np.flatnonzero(np.abs(combination) * sizes[:column] > 10 * TOLERANCE * sizes[column])


def spans(basis: Floats, block: Floats) -> bool:
    """Whether every column of `block` is a combination of those of `basis`."""
    sizes = np.linalg.norm(basis, axis=0)
    basis = basis[:, sizes > 0] / sizes[sizes > 0]
    left = block - basis @ np.linalg.lstsq(basis, block, rcond=1e-10)[0]
    return bool((np.linalg.norm(left, axis=0) <= TOLERANCE * np.linalg.norm(block, axis=0)).all())
