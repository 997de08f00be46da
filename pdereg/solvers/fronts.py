"""Parts of the inverse Z of a sparse symmetric matrix K that has two unknowns, f and g, at each node.

A front [D, E; Eᵀ, F] keeps D⁻¹ and X = D⁻¹E, and hands F − EᵀX to its parent. Takahashi's recursion then goes
back down: with Z_b the inverse on a front's boundary, its other blocks are −X·Z_b and D⁻¹ + X·Z_b·Xᵀ. Pivots are
sought only within D, so the caller must check the result. K may be complex, and is never conjugated.
It runs on one rank, and nothing is collective.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array

from pdereg.base.arrays import Floats, Integers
from pdereg.solvers.dissection import Dissection

_PAIRS_AT_ONCE = 2_000_000

type Numbers = NDArray[Any]
"""Real or complex."""


class Fronts:
    """For matrices K (2N, 2N), with f and g alternating, and rows R (p, N) on f.

    The `graph` (N, N) joins the nodes that K couples, and any two that share a row of R.

    Attributes:
        stored: How many numbers the factors have.
        work: About how many multiplications make them.
    """

    def __init__(self, graph: csr_array) -> None:
        self._tree = tree = Dissection(graph)
        self.stored = int(4 * tree.pivots @ tree.sizes)
        self.work = 8 * float(tree.pivots @ tree.sizes.astype(float) ** 2)
        self._in_parent: dict[int, Integers] = {}
        for front in tree.fronts:
            for child in front.children:
                places = np.searchsorted(front.members, tree.fronts[child].boundary)
                self._in_parent[child] = (2 * places[:, None] + np.arange(2)).ravel()
        self._starts = np.concatenate([[0], np.cumsum(4 * tree.pivots * tree.sizes)])

    def diagonal(self, matrix: coo_array, rows: csr_array) -> tuple[Numbers, float]:
        """The diagonal (p,) of RZRᵀ, and the most by which that of KZ misses 1."""
        unknowns = self._renumbered(matrix)
        is_held, places = self._in_panels(*unknowns)
        panels = self._assembled(places, matrix.data[is_held])
        for _ in self._eliminate(panels):
            pass
        self._invert(panels)

        first, second = (part[is_held] for part in unknowns)
        products = (matrix.data[is_held] * panels[places]).real
        is_mirrored = self._tree.front_of[first // 2] != self._tree.front_of[second // 2]
        ones = np.bincount(first, products, matrix.shape[0])
        ones += np.bincount(second, products * is_mirrored, matrix.shape[0])
        return self._quadratic_forms(panels, rows), float(np.abs(ones - 1).max())

    def whole(self, matrix: coo_array, rows: csr_array) -> Floats:
        """RZRᵀ (p, p), as the sum over the fronts of YᵀD⁻¹Y, where Y is what the elimination has made of Rᵀ.

        A row enters at the front of its first node. In that order, those of a subtree are consecutive.
        """
        tree = self._tree
        entries = rows.tocoo()
        numbers = tree.numbers[entries.col]
        entered = np.full(rows.shape[0], len(tree.fronts) - 1)
        np.minimum.at(entered, entries.row, tree.front_of[numbers])
        order = np.argsort(entered, kind="stable")
        places = 2 * tree.places(entered[entries.row], numbers)
        loads = csr_array((entries.data, (entries.row, places)), (len(order), 2 * tree.sizes.max()))[order]
        load_rows = np.repeat(np.arange(len(order)), np.diff(loads.indptr))
        ends = np.searchsorted(entered[order], np.arange(len(tree.fronts) + 1))

        is_held, places = self._in_panels(*self._renumbered(matrix))
        result = np.zeros((len(order), len(order)))
        passed: dict[int, tuple[int, Floats]] = {}
        for index, inverse, multiplier in self._eliminate(self._assembled(places, matrix.data[is_held])):
            front = tree.fronts[index]
            low = min([int(ends[index]), *(passed[child][0] for child in front.children)])
            high = ends[index + 1]
            block = np.zeros((2 * len(front.members), high - low))
            own = slice(loads.indptr[ends[index]], loads.indptr[high])
            block[loads.indices[own], load_rows[own] - low] = loads.data[own]
            for child in front.children:
                first, part = passed.pop(child)
                block[self._in_parent[child], first - low : first - low + part.shape[1]] = part
            top = block[: len(inverse)]
            result[low:high, low:high] += top.T @ (inverse @ top)
            passed[index] = low, block[len(inverse) :] - multiplier.T @ top
        back = np.argsort(order)
        return result[back].take(back, axis=1)

    def _renumbered(self, matrix: coo_array) -> tuple[Integers, Integers]:
        unknowns = (2 * self._tree.numbers[:, None] + np.arange(2)).ravel()
        return unknowns[matrix.row], unknowns[matrix.col]

    def _in_panels(self, first: Integers, second: Integers) -> tuple[NDArray[np.bool_], Integers]:
        """Which entries lie in some front's panel [D, E], and where, when all panels follow one another."""
        tree = self._tree
        fronts = tree.front_of[first // 2]
        is_held = tree.front_of[second // 2] >= fronts
        first, second, fronts = first[is_held], second[is_held], fronts[is_held]
        row = first - 2 * (np.cumsum(tree.pivots) - tree.pivots)[fronts]
        column = 2 * tree.places(fronts, second // 2) + second % 2
        return is_held, self._starts[fronts] + 2 * tree.sizes[fronts] * row + column

    def _assembled(self, places: Integers, values: Numbers) -> Numbers:
        panels = np.zeros(self.stored, dtype=values.dtype)
        np.add.at(panels, places, values)
        return panels

    def _panel(self, panels: Numbers, index: int) -> Numbers:
        return panels[self._starts[index] : self._starts[index + 1]].reshape(2 * self._tree.pivots[index], -1)

    def _of_child(self, child: int, size: int) -> Integers:
        """Where the block on a child's boundary lies in its parent's flattened front."""
        places = self._in_parent[child]
        return (size * places[:, None] + places).ravel()

    def _eliminate(self, panels: Numbers) -> Iterator[tuple[int, Numbers, Numbers]]:
        """Turn each panel [D, E] into [D⁻¹, X], and yield those."""
        updates: dict[int, Numbers] = {}
        for index, front in enumerate(self._tree.fronts):
            panel = self._panel(panels, index)
            pivots, size = panel.shape
            block = np.zeros((size, size), dtype=panels.dtype)
            block[:pivots] = panel
            for child in front.children:
                np.add.at(block.ravel(), self._of_child(child, size), updates.pop(child).ravel())
            inverse = np.linalg.inv(block[:pivots, :pivots])
            multiplier = inverse @ block[:pivots, pivots:]
            updates[index] = block[pivots:, pivots:] - block[:pivots, pivots:].T @ multiplier
            panel[:, :pivots], panel[:, pivots:] = inverse, multiplier
            yield index, inverse, multiplier

    def _invert(self, panels: Numbers) -> None:
        """Turn each panel [D⁻¹, X] into the same entries of Z."""
        on_boundary: dict[int, Numbers] = {}
        for index, front in reversed(list(enumerate(self._tree.fronts))):
            panel = self._panel(panels, index)
            pivots, size = panel.shape
            outer = on_boundary.pop(index, np.zeros(0)).reshape(size - pivots, size - pivots)
            across = panel[:, pivots:] @ outer
            panel[:, :pivots] += across @ panel[:, pivots:].T
            panel[:, pivots:] = -across
            if front.children:
                block = np.empty((size, size), dtype=panels.dtype)
                block[:pivots], block[pivots:, :pivots], block[pivots:, pivots:] = panel, -across.T, outer
                on_boundary |= {child: block.take(self._of_child(child, size)) for child in front.children}

    def _quadratic_forms(self, panels: Numbers, rows: csr_array) -> Numbers:
        """Σ rᵢrⱼZᵢⱼ over the pairs of entries of each row."""
        lengths = np.diff(rows.indptr).astype(np.int64)
        unknowns = 2 * self._tree.numbers[rows.indices]
        row_of = np.repeat(np.arange(len(lengths)), lengths)
        partners = rows.indptr[1:][row_of] - np.arange(rows.nnz)  # an entry itself, and those after it
        cuts = np.searchsorted(np.cumsum(partners), np.arange(0, partners.sum(), _PAIRS_AT_ONCE))
        forms = np.zeros(len(lengths), dtype=panels.dtype)
        for start, stop in pairwise([*cuts, rows.nnz]):
            counts = partners[start:stop]
            left = np.repeat(np.arange(start, stop), counts)
            right = left + np.arange(len(left)) - np.repeat(np.cumsum(counts) - counts, counts)
            pair = unknowns[left], unknowns[right]
            places = self._in_panels(np.minimum(*pair), np.maximum(*pair))[1]
            factors = rows.data[left] * rows.data[right] * np.where(left == right, 1.0, 2.0)
            np.add.at(forms, row_of[left], factors * panels[places])
        return forms
