"""The box that stands in for a domain when its waves are counted."""

from dataclasses import dataclass

import numpy as np
import scipy
from dolfinx.mesh import Mesh

from pdereg.base.arrays import Floats
from pdereg.base.parallel import total
from pdereg.geometry.cell_kinds import CELL_KINDS
from pdereg.geometry.distribution import cell_numbers, owned_cells, piece_of
from pdereg.geometry.geodesics import longest_way
from pdereg.geometry.simplices import measures

THIN = 7.3
"""The ratio of the longest extent to the shortest from which a shape is thin, and not roundish."""
_NARROW = 29.0  # The same for the length and the width of a winding shape: a horseshoe is still roundish.
_SAMPLED_CELLS = 30_000
_LARGE_MESH = 100_000  # cells
_WEYL = np.array([kind.weyl for kind in CELL_KINDS.values()])


@dataclass(frozen=True, eq=False)
class Proportions:
    """What the size of a domain's waves depends on. It is the same on every rank, and no method is collective.

    Attributes:
        spread: (d, d) 12 times the covariance of a point of the domain. For a box, its eigenvalues are the
            squares of the sides.
        measure: The length, the area or the volume.
        winding: The longest way through the domain, over the diagonal of that box.
        cell_spread: (d, d) the same as `spread` for a typical cell, up to a factor.
    """

    cell_dim: int
    spread: Floats
    measure: float
    winding: float
    cell_spread: Floats

    @classmethod
    def of(cls, mesh: Mesh, measure: float) -> "Proportions":
        """Collective."""
        cell_dim = mesh.topology.dim
        corners = sampled_corners(mesh)
        spread = _spread(mesh, corners)
        sides = _longest_axes(spread, cell_dim)
        # A domain that fills its box has no room to wind. A large mesh is searched only on stronger grounds.
        is_large = mesh.topology.index_map(cell_dim).size_global > _LARGE_MESH
        winding = 1.0
        if cell_dim > 1 and measure < (0.43 if is_large else 0.97) * sides.prod():
            winding = longest_way(mesh.comm, piece_of(mesh)) / float(np.linalg.norm(sides))
        return cls(
            cell_dim=cell_dim,
            spread=spread,
            measure=measure,
            winding=winding,
            cell_spread=cell_spread(mesh, corners),
        )

    @property
    def is_thin(self) -> bool:
        """Whether the domain is thin in one fixed direction or two, so that a stretch would make it round."""
        sides = _longest_axes(self.spread, self.cell_dim)
        own = self.sides()
        # Round islands in a row spread like a strip, but none of them is thin.
        return bool(sides[0] > THIN * sides[-1] and own[0] > THIN / 2 * own[-1])

    @property
    def is_roundish(self) -> bool:
        """Whether the measure alone tells the size of the domain, and the number of nodes that of its cells."""
        sides = self.sides()
        return not self.is_thin and sides[0] < _NARROW * sides[-1] and self.cell_aspect() < THIN

    def cell_aspect(self, diffusion: Floats | None = None) -> float:
        """The length of a typical cell over its thickness, where `diffusion` is the identity."""
        sides = _longest_axes(_seen_by(diffusion, self.cell_spread), self.cell_dim)
        return float(sides[0] / sides[-1])

    def sides(self, diffusion: Floats | None = None) -> Floats:
        """The sides (cell_dim,) of the straightened domain, longest first, where `diffusion` is the identity.

        The length is stretched by the winding. The rest of the measure is a section as round as will fit.
        """
        sides = _longest_axes(_seen_by(diffusion, self.spread), self.cell_dim)
        measure = self.measure * np.prod(sides / _longest_axes(self.spread, self.cell_dim))
        if self.cell_dim == 1:
            return np.array([measure])
        # The longest way is a diagonal, of which the other sides take their part.
        others = min(self.winding, 1) * sides[1:]
        length = np.sqrt(self.winding**2 * (sides @ sides) - others @ others)
        section = measure / length
        if self.cell_dim == 2:
            return np.sort([length, section])[::-1]
        thickness = min(sides[2], np.sqrt(section))
        return np.sort([length, section / thickness, thickness])[::-1]

    def rate(self, modes: float, diffusion: Floats) -> float:
        """The eigenvalue k² of −∇·K∇ at which a smoother with `modes` degrees of freedom cuts off.

        Any j sides with the product p hold pkʲ/cⱼ waves, where cⱼ is Weyl's constant. The greatest such count
        rules: j = 1 for a strip's long waves, and 2 for a slab's. A 4-norm makes that maximum smooth in K.
        """
        sides = self.sides(diffusion)
        orders = np.arange(1, self.cell_dim + 1)
        products = (
            np.poly(-(sides**4))[1:] ** 0.25
        )  # Π(x + side⁴) has the sums of the p⁴ as its coefficients.
        shares = products / _WEYL[: self.cell_dim]
        alone = np.min((modes / shares) ** (1 / orders))
        part = scipy.optimize.brentq(
            lambda x: np.linalg.norm(shares * (x * alone) ** orders, 4) - modes, 0.25, 1.25, xtol=1e-14
        )
        return float(part * alone) ** 2


def sampled_corners(mesh: Mesh) -> Floats:
    """The corners (m, k, d) of this rank's share of a sample of cells that any ranks would pick. Collective."""
    share = _SAMPLED_CELLS / mesh.topology.index_map(mesh.topology.dim).size_global
    # Multiples of the golden ratio fall into step with no grid.
    multiples = cell_numbers(mesh) * ((5**0.5 - 1) / 2)
    chosen = multiples - np.floor(multiples) < share
    return mesh.geometry.x[owned_cells(mesh)[chosen], : mesh.geometry.dim]


def cell_spread(mesh: Mesh, corners: Floats) -> Floats:
    """The sum (d, d) of the cells' second moments about their centres, each scaled to trace 1. Collective."""
    offsets = corners - corners.mean(axis=1, keepdims=True)
    offsets /= np.linalg.norm(offsets, axis=(1, 2), keepdims=True)
    offsets = offsets.reshape(-1, corners.shape[2])
    return total(mesh.comm, offsets.T @ offsets)


def _spread(mesh: Mesh, corners: Floats) -> Floats:
    """Over a simplex with k corners v, the mean of xxᵀ is (Σvvᵀ + (Σv)(Σv)ᵀ)/(k(k + 1)). Collective."""
    count, width, dim = corners.shape
    sizes = measures(corners.reshape(-1, dim), np.arange(count * width).reshape(count, width))
    shares = sizes / total(mesh.comm, sizes.sum())
    offsets = corners - total(mesh.comm, shares @ corners.mean(axis=1))
    terms = np.concatenate([offsets, offsets.sum(axis=1, keepdims=True)], axis=1)
    terms = (np.sqrt(shares)[:, None, None] * terms).reshape(-1, dim)
    return 12 * total(mesh.comm, terms.T @ terms) / (width * (width + 1))


def _seen_by(diffusion: Floats | None, spread: Floats) -> Floats:
    """Second moments in coordinates that make `diffusion` the identity. Without one, they stay as they are."""
    if diffusion is None or not diffusion.trace() > 0:
        return spread
    if len(diffusion) < len(spread):  # east and north, which turn over the globe
        return spread / (diffusion.trace() / len(diffusion))
    values, vectors = np.linalg.eigh(diffusion)
    shrink = vectors / np.sqrt(np.maximum(values, np.finfo(float).eps * values[-1]))
    return shrink.T @ spread @ shrink


def _longest_axes(spread: Floats, count: int) -> Floats:
    """The roots of the `count` greatest eigenvalues, in falling order."""
    squares = np.linalg.eigvalsh(spread)[::-1][:count]
    return np.sqrt(np.maximum(squares, np.finfo(float).eps * squares[0]))
