"""Giving a boundary edges of the wanted size, without uncovering anything inside it."""

import numpy as np

from pdereg.geometry.meshing.crossings import crossings
from pdereg.geometry.meshing.edits import (
    SHORT,
    Freedom,
    collapse_edges,
    edge_keys,
    flat_share,
    flip_edges,
    split_edges,
)
from pdereg.geometry.meshing.sizing import Size
from pdereg.geometry.meshing.skins import Skin

# A short edge costs nodes in proportion to the number of times that the size is halved to reach it.
_AFFORDABLE_HALVINGS = 500


def is_plain(boundary: Skin, size: Size, allowance: float = 0) -> bool:
    """Whether the boundary has so little detail below the size that a mesh can follow it exactly."""
    ratios = boundary.lengths / size(boundary.middles)
    return bool(-np.log2(ratios[ratios < SHORT] + 1e-300).sum() <= _AFFORDABLE_HALVINGS + allowance)


def remeshed_exactly(boundary: Skin, size: Size, allowance: float = 0) -> Skin | None:
    """The exact shape with edges near the size, or None if that takes many short edges."""
    # Short edges inside flat faces can go at no cost, and thin faces can bring new ones.
    if is_plain(boundary, size, allowance) or flat_share(boundary, size) > 0.6:
        exact = remeshed(boundary, size, loose=False)
        if is_plain(exact, size, allowance + len(exact.edges) / 5):
            return exact
    return None


def remeshed_closely(boundary: Skin, size: Size) -> Skin:
    """The exact shape if that takes few short edges, and otherwise a slightly larger one."""
    return remeshed_exactly(boundary, size) or remeshed(boundary, size, loose=True)


def remeshed(boundary: Skin, size: Size, loose: bool) -> Skin:
    """The same shape with edges near the size; if `loose`, a slightly larger one without finer detail."""
    # Crossings are rare and costly to look for, so the first attempt only looks at the end.
    result = _edited(boundary, size, Freedom(loose, careful=False))
    if len(crossings(result)[0]):
        result = _edited(boundary, size, Freedom(loose, careful=True))
    shells = np.concatenate(result.parts())
    if loose:
        widest = np.zeros(len(result.enclosed))
        np.maximum.at(widest, result.shells, size(result.corners[:, 0]))
        small_hole = (result.enclosed < 0) & (-result.enclosed < (0.23 * widest) ** result.dim)
        shells = shells[~small_hole[shells]]
    return result.keeping(np.isin(result.shells, shells))


def subdivided(boundary: Skin, size: Size) -> Skin:
    """Exactly the same shape without long edges."""
    exact = Freedom(loose=False, careful=False)
    while (finer := split_edges(boundary, size)) is not None:
        flipped = flip_edges(finer, size, exact)
        boundary = finer if flipped is None else flipped
    return _flipped(boundary, size, exact)


def _edited(boundary: Skin, size: Size, freedom: Freedom) -> Skin:
    if boundary.dim == 3:  # Splitting long, thin triangles first would multiply them.
        boundary = _flipped(_collapsed(boundary, size, freedom), size, freedom)
    for _ in range(3):
        boundary = _flipped(_collapsed(subdivided(boundary, size), size, freedom), size, freedom)
    return boundary


def _flipped(boundary: Skin, size: Size, freedom: Freedom) -> Skin:
    for _ in range(8):
        if (better := flip_edges(boundary, size, freedom)) is None:
            break
        boundary = better
    return boundary


def _collapsed(boundary: Skin, size: Size, freedom: Freedom) -> Skin:
    """Try each short edge once. A collapse makes a new node, so the edges around it count as new."""
    failed = np.empty(0, dtype=np.int64)
    while True:
        keys = edge_keys(boundary.edges)
        known = np.isin(keys, failed)
        short = np.flatnonzero((boundary.lengths < SHORT * size(boundary.middles)) & ~known)
        if not len(short):
            return boundary.keeping(np.ones(len(boundary.facets), dtype=bool))
        boundary, tried = collapse_edges(boundary, short, size, freedom)
        failed = np.concatenate([keys[known], keys[tried]])
