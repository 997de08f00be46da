"""The loops of `kernels.c`. Like the forms, they are compiled on first use and kept in DOLFINx's cache."""

import hashlib
import os
import platform
import shlex
import subprocess
import sysconfig
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from cffi import FFI
from dolfinx import jit
from mpi4py import MPI
from numpy.typing import NDArray

from pdereg.base.arrays import Floats, Integers
from pdereg.base.parallel import on_root, together

_SOURCE = Path(__file__).with_suffix(".c")
_FLAGS = ["-O3", "-shared", "-fPIC"]
_DECLARATIONS = """
void sweep(ptrdiff_t, ptrdiff_t, ptrdiff_t, ptrdiff_t, int32_t *, int32_t *, double *, ptrdiff_t,
           double *, double *, double *, double *, double *, int);
void scatter(ptrdiff_t, ptrdiff_t, ptrdiff_t, ptrdiff_t, int32_t *, int32_t *, double *, double *, double *);
void blend(ptrdiff_t, int32_t *, int32_t *, int32_t *, double, double *, double *, double *, double *, double *);
"""
_ffi = FFI()


def load_kernels(comm: MPI.Comm) -> None:
    """Rank 0 goes first, so that the others find them compiled. Collective."""
    on_root(comm, _library)
    with together(comm):
        _library()


@cache
def has_kernels() -> bool:
    try:
        _library()
    except (RuntimeError, OSError):
        return False
    return True


class Pattern:
    """The rows of a local sparse matrix, without its values.

    A block is (rows, k), or (groups, rows, k) for several at once. Blocks must be contiguous.
    """

    def __init__(self, starts: NDArray[Any], columns: NDArray[Any], column_count: int) -> None:
        self.starts = np.ascontiguousarray(starts, dtype=np.int32)
        self.columns = np.ascontiguousarray(columns, dtype=np.int32)
        self.shape = (len(starts) - 1, column_count)
        self._indices = [_ffi.from_buffer("int32_t[]", array) for array in (self.starts, self.columns)]

    def row_numbers(self) -> Integers:
        """The row of each entry."""
        return np.repeat(np.arange(self.shape[0], dtype=np.int32), np.diff(self.starts))

    def times(
        self,
        values: Floats,
        block: Floats,
        *,
        scales: Floats | None = None,
        base: Floats | None = None,
        base_scales: Floats | None = None,
        out: Floats | None = None,
        backward: bool = False,
    ) -> Floats:
        """`scales`∘(T·`block`) + `base_scales`∘`base`, where a scale is a number for each row.

        T has the `values` (entries,), or (groups, entries). Rows are written in turn, so for a triangular T,
        `out=block` makes it a substitution.
        """
        *groups, block_rows, width = block.shape
        shape = (*groups, self.shape[0], width)
        out = np.empty(shape) if out is None else out
        assert block_rows == self.shape[1] and values.shape[:-1] in ((), shape[:-2])
        _library().sweep(
            groups[0] if groups else 1,
            *self.shape,
            width,
            *self._indices,
            _pointer(values, (*values.shape[:-1], len(self.columns))),
            len(self.columns) if values.ndim > 1 else 0,
            _pointer(block, block.shape),
            _pointer(base, shape),
            _pointer(base_scales, shape[:-1]),
            _pointer(scales, shape[:-1]),
            _pointer(out, shape),
            backward,
        )
        return out

    def transposed_times(self, values: Floats, block: Floats) -> Floats:
        """Tᵀ·`block`, for `values` (entries,)."""
        *groups, _, width = block.shape
        out = np.zeros((*groups, self.shape[1], width))
        _library().scatter(
            groups[0] if groups else 1,
            *self.shape,
            width,
            *self._indices,
            _pointer(values, self.columns.shape),
            _pointer(block, (*groups, self.shape[0], width)),
            _pointer(out, out.shape),
        )
        return out

    def blended(
        self,
        positions: NDArray[np.int32],
        factor: float,
        plain: Floats,
        scaled: Floats,
        left: Floats,
        right: Floats,
    ) -> Floats:
        """(groups, entries): factor·plain + leftᵢ·scaled·rightⱼ, from the values at its entries' `positions`."""
        assert positions.shape == self.columns.shape and positions.dtype == np.int32
        out = np.empty((len(left), len(self.columns)))
        for values, by_row, by_column in zip(out, left, right, strict=True):
            _library().blend(
                self.shape[0],
                *self._indices,
                _ffi.from_buffer("int32_t[]", positions),
                factor,
                _pointer(plain, scaled.shape),
                _pointer(by_row, self.shape[:1]),
                _pointer(scaled, plain.shape),
                _pointer(by_column, self.shape[1:]),
                _pointer(values, values.shape),
            )
        return out


def _pointer(array: Floats | None, shape: tuple[int, ...]) -> Any:
    if array is None:
        return _ffi.NULL
    assert array.shape == shape and array.dtype == np.float64
    return _ffi.from_buffer("double[]", array)


@cache
def _library() -> Any:
    recipe = f"{_FLAGS} {platform.machine()} {_SOURCE.read_text(encoding='utf-8')}"
    folder = jit.get_options()["cache_dir"]
    path = folder / f"pdereg_kernels_{hashlib.sha256(recipe.encode()).hexdigest()[:20]}.so"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        # Processes may compile at the same time, and none must see half a file.
        with tempfile.TemporaryDirectory(dir=folder) as staging:
            _compile(Path(staging, path.name))
            Path(staging, path.name).replace(path)
    _ffi.cdef(_DECLARATIONS, override=True)
    return _ffi.dlopen(str(path))


def _compile(target: Path) -> None:
    compiler = os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"
    command = [*shlex.split(compiler), *_FLAGS, str(_SOURCE), "-o", str(target)]
    try:
        subprocess.run(command, check=True, capture_output=True, text=True, errors="replace")
    except (OSError, subprocess.CalledProcessError) as error:
        raise RuntimeError(
            f"pdereg needs a C compiler, and {compiler!r} failed: {getattr(error, 'stderr', error)} "
            "Install gcc, or name another in the variable CC."
        ) from None
