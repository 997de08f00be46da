"""Rectangles and boxes, of which each rank builds only its share."""

import math
from functools import partial
from itertools import permutations
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh
from mpi4py import MPI

from pdereg.base.arrays import Floats, Integers, as_floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import from_root
from pdereg.geometry.checks import as_integers
from pdereg.geometry.distribution import TaggedMesh, build_mesh
from pdereg.geometry.lineage import Lineage, record_lineage
from pdereg.geometry.simplices import place, refuse_too_many


def box_mesh(comm: MPI.Comm, lower: Any, upper: Any, cells: Any) -> Mesh:
    """A grid of bricks, each cut into 2 triangles or 6 tetrahedra around its diagonal. Collective."""
    lower, upper, counts = from_root(comm, lambda: _checked(lower, upper, cells, comm.size))
    axes = [np.linspace(*axis) for axis in zip(lower, upper, counts + 1, strict=True)]
    indices = _my_grid_points(comm, counts + 1)
    nodes = np.column_stack([axis[i] for axis, i in zip(axes, indices, strict=True)])

    bricks = _my_grid_points(comm, counts)
    strides = np.cumprod([1, *counts[:-1] + 1])
    # Each simplex walks from the brick's first corner to its last, along the axes in one order.
    walks = np.array([np.cumsum([0, *steps]) for steps in permutations(strides)])
    simplices = ((strides @ bricks)[:, None, None] + walks).reshape(-1, len(counts) + 1)
    mesh = build_mesh(comm, nodes, simplices, np.repeat(_owners(bricks, counts, comm.size), len(walks)))

    def coarser() -> TaggedMesh:
        return box_mesh(comm, lower, upper, (counts + 1) // 2), None, None

    if levels := int(counts.min()).bit_length() - 1:
        record_lineage(mesh, Lineage(coarser, partial(_ancestry, counts, levels), levels))
    return mesh


def _ancestry(counts: Integers, levels: int, numbers: Integers) -> tuple[Integers, Integers]:
    """See `Lineage`. Each level keeps every other plane of the grid, and the last."""
    indices = np.array(np.unravel_index(numbers, tuple(counts + 1), order="F"))
    ends = counts[:, None]
    halvings = np.where(
        (indices == 0) | (indices == ends), levels, np.bitwise_count((indices & -indices) - 1)
    )
    depths = np.minimum(halvings.min(axis=0), levels).astype(np.int64)
    steps = (halvings == depths) * 2**depths
    strides = np.cumprod([1, *counts[:-1] + 1])
    return depths, np.column_stack([strides @ (indices - steps), strides @ np.minimum(indices + steps, ends)])


def _my_grid_points(comm: MPI.Comm, shape: Integers) -> Integers:
    """The indices (d, k) of this rank's consecutive share of a grid, with x running fastest."""
    size = int(shape.prod())
    mine = np.arange(size * comm.rank // comm.size, size * (comm.rank + 1) // comm.size)
    return np.array(np.unravel_index(mine, tuple(shape), order="F"))


def _owners(bricks: Integers, counts: Integers, ranks: int) -> Integers:
    """Ranks own blocks. The last axis is cut first on a tie, since those bricks then need not move."""
    blocks = np.ones_like(counts)
    for factor in MPI.Compute_dims(ranks, ranks.bit_length()):
        blocks[len(counts) - 1 - np.argmax((counts / blocks)[::-1])] *= factor
    return np.cumprod([1, *blocks[:-1]]) @ (bricks * blocks[:, None] // counts[:, None])


def _checked(lower: Any, upper: Any, cells: Any, ranks: int) -> tuple[Floats, Floats, Integers]:
    lower, upper = as_floats(lower, "lower"), as_floats(upper, "upper")
    if lower.shape not in ((2,), (3,)) or upper.shape != lower.shape:
        raise InputError(
            f"lower and upper must both have 2 or 3 coordinates; got shapes {lower.shape} and {upper.shape}."
        )
    if not (np.isfinite([lower, upper]).all() and (lower < upper).all()):
        raise InputError(
            f"lower must be finite and below upper on every axis; got {place(lower)} and {place(upper)}."
        )
    counts = as_integers(cells, "cells")
    if counts.shape not in ((), lower.shape) or (counts < 1).any():
        raise InputError(f"cells must be a positive integer, or {len(lower)} of them; got {cells!r}.")
    counts = np.broadcast_to(counts, lower.shape).copy()
    needed = math.factorial(len(counts)) * counts.prod(dtype=float)
    refuse_too_many(needed, f"cells={cells!r}", "cells counts the steps along one axis: use fewer.", ranks)
    return lower, upper, counts
