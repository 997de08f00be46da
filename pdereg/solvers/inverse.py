"""Entries of B⁻¹ = (H + λP)⁻¹ without a solve for each: it is the block of the mixed matrix's inverse on f.

Rank 0 gathers the matrix and factorises it in dense fronts, whichever solver made the fit. An answer is None
if the `solves` that it replaces are cheaper, if it needs too much memory, or if it fails its check.
All of it is collective.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, vstack

from pdereg.base import noise
from pdereg.base.arrays import Floats, Integers
from pdereg.base.parallel import collected, from_root, on_root
from pdereg.base.rows import Rows
from pdereg.geometry.meshed import cell_kind
from pdereg.solvers.direct import data_entries, penalty_entries
from pdereg.solvers.fronts import Fronts
from pdereg.solvers.system import MixedSystem

_LEAST_SOLVES = 64  # what the analysis and Python's loops cost
_MOST_COEFFICIENTS = 400_000
_MOST_BYTES = 2e9  # of the factors
_MOST_PAIRS = 1000  # of entries in a row, on average
_MOST_MISS = 1e-7
_STEP = 1e-20


class Inverse:
    """For the system at the setting that it was last given."""

    def __init__(self, system: MixedSystem) -> None:
        self._system = system
        self._comm = system.rows.comm
        self._first_basis = system.data_basis
        self._at_data: Fronts | None = None

    @cached_property
    def sites(self) -> Integers:
        """See `Smoother.sites`. Rows are told apart by their products with one random vector."""
        marks = noise.row_marks("sites", self._first_basis.psi.rows)
        distinct = np.unique(np.concatenate(self._comm.allgather(np.unique(marks))))
        return np.searchsorted(distinct, marks)

    def variances(self, rows: csr_array | None, sampling: bool, solves: float) -> Floats | None:
        """See `Smoother.variances`. With (1 + iε)H for H, the inverse is B⁻¹ − iεB⁻¹HB⁻¹ to rounding."""
        own = self._system.psi.rows if rows is None else rows
        if not self._may_serve(own, solves):
            return None
        targets = Rows(self._comm, own.shape[0])
        gathered = self._gathered(own, 1 + _STEP * 1j if sampling else 1.0)

        def on_one_rank() -> Floats | None:
            matrix, every_row = gathered()
            fronts = self._fronts(matrix, every_row, is_data=rows is None)
            if not _is_worthwhile(fronts, matrix, solves):
                return None
            forms, miss = fronts.diagonal(matrix, every_row)
            return np.column_stack([forms.real, -forms.imag / _STEP]) if miss < _MOST_MISS else None

        found = on_root(self._comm, _unless_singular(on_one_rank))
        return None if self._comm.bcast(found is None) else targets.scatter(found)

    def among_sites(self, solves: float) -> Floats | None:
        """See `Smoother.site_covariance`, which checks it."""
        psi = self._system.psi.rows
        if not self._may_serve(psi, solves):
            return None
        first_rows = np.unique(self._system.rows.gather(self.sites), return_index=True)[1]
        gathered = self._gathered(psi, 1.0)

        def on_one_rank() -> Floats | None:
            matrix, every_row = gathered()
            fronts = self._fronts(matrix, every_row, is_data=True)
            if not _is_worthwhile(fronts, matrix, solves):
                return None
            return fronts.whole(matrix, every_row[first_rows])

        return from_root(self._comm, _unless_singular(on_one_rank))

    def forget(self) -> None:
        self._at_data = None

    def _may_serve(self, rows: csr_array, solves: float) -> bool:
        """Large regions would join too many nodes, as rows of the data or as targets."""
        system = self._system
        kind = cell_kind(system.operators.domain)
        limits = kind.direct_with_time if system.operators.has_time else kind.direct
        if solves <= _LEAST_SOLVES or system.coefficients.count > min(limits.feasible, _MOST_COEFFICIENTS):
            return False
        excess = system.rows.sum(np.diff(rows.indptr).astype(float) ** 2 - _MOST_PAIRS)
        return bool(system.has_sparse_gram and excess < _MOST_PAIRS * system.coefficients.count / 10)

    def _gathered(self, rows: csr_array, gram_factor: complex) -> Callable[[], tuple[coo_array, csr_array]]:
        """What makes the scaled matrix and all ranks' scaled `rows` on rank 0, without the fixed entries."""
        system = self._system
        own = [*penalty_entries(system), *data_entries(system, gram_factor)]
        scales = (system.scales(system.densities())[:, :, 0] * ~system.fixed).T.ravel()
        shares = collected(self._comm, (own, scales, rows))

        def joined() -> tuple[coo_array, csr_array]:
            assert shares is not None
            scale = np.concatenate([share[1] for share in shares])
            entries = [part for share in shares for part in share[0]]
            row, column, value = map(np.concatenate, zip(*entries, strict=True))
            fixed = np.flatnonzero(scale == 0)
            value = np.append(value * scale[row] * scale[column], np.ones(len(fixed)))
            matrix = coo_array((value, (np.append(row, fixed), np.append(column, fixed))), (len(scale),) * 2)
            every_row = csr_array(vstack([share[2] for share in shares], format="csr"), copy=True)
            every_row.data *= scale[2 * every_row.indices]
            return matrix, every_row

        return joined

    def _fronts(self, matrix: coo_array, rows: csr_array, *, is_data: bool) -> Fronts:
        """The data's are kept, since their pattern is the same at every setting."""
        if is_data and self._at_data is not None:
            return self._at_data
        size = rows.shape[1]
        coupled = csr_array((np.ones(matrix.nnz), (matrix.row // 2, matrix.col // 2)), (size, size))
        pattern = csr_array((np.ones(rows.nnz), rows.indices, rows.indptr), rows.shape)
        graph = csr_array(coupled + pattern.T @ pattern)
        graph.sort_indices()
        fronts = Fronts(graph)
        if is_data:
            self._at_data = fronts
        return fronts


def _is_worthwhile(fronts: Fronts, matrix: coo_array, solves: float) -> bool:
    """A solve is bound by the memory of the factors, and the fronts by their arithmetic, twice that if complex."""
    cost = max(fronts.work / fronts.stored / 2, _LEAST_SOLVES) * matrix.dtype.itemsize / 8
    return cost < solves and fronts.stored * matrix.dtype.itemsize <= _MOST_BYTES


def _unless_singular(work: Callable[[], Floats | None]) -> Callable[[], Any]:
    """A front can be singular although the matrix is not."""

    def guarded() -> Floats | None:
        try:
            with np.errstate(all="ignore"):
                return work()
        except np.linalg.LinAlgError:
            return None

    return guarded
