"""A coarse basis for coefficients that vary in space: the smoothest cosines on a box. Not collective."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pdereg.base.arrays import Floats, Integers

_MARGIN = 0.2  # of the extent on each side, since the cosines are level at the ends of their box
_FLAT = 1e-9


@dataclass(frozen=True, eq=False)
class Cosines:
    """φⱼ(x) = Πᵢ cos(π·`orders`ⱼᵢ·tᵢ) − `means`ⱼ, for t from 0 to 1 across the `box` (2, d), and level beyond it."""

    box: Floats
    orders: Integers
    means: Floats

    @classmethod
    def over(cls, bounds: Floats, count: int, is_thin: bool) -> tuple[Self, Floats]:
        """The `count` of least wavenumber k, and their shares of a prior with the penalty ∫(Δu)², which go as k⁻⁴.

        If the domain `is_thin`, each side counts as equally long.
        """
        extent = bounds[1] - bounds[0]
        is_flat = extent <= _FLAT * extent.max()
        sides = np.where(is_flat | is_thin, 1.0, extent / extent.max())
        reach = 1.0
        while np.prod(most := np.where(is_flat, 1, np.ceil(reach * sides)).astype(int)) < 4 * count:
            reach *= 1.2
        orders = np.indices(most.tolist()).reshape(len(sides), -1).T[1:]
        squares = np.sum((orders / sides) ** 2, axis=1)
        chosen = np.argsort(squares, kind="stable")[:count]
        shares = squares[chosen] ** -2.0
        room = _MARGIN * np.where(is_flat, extent.max(), extent)
        box = np.array([bounds[0] - room, bounds[1] + room])
        return cls(box, orders[chosen], np.zeros(count)), shares / shares.sum()

    def at(self, points: Floats) -> Floats:
        """(n, functions), each with a mean square of about 1."""
        angles = np.pi * np.clip((points - self.box[0]) / (self.box[1] - self.box[0]), 0, 1)
        values = np.ones((len(points), len(self.orders)))
        for along, orders in zip(angles.T, self.orders.T, strict=True):
            waves = np.sqrt(2) * np.cos(np.outer(along, np.arange(orders.max() + 1)))
            waves[:, 0] = 1.0
            values *= waves[:, orders]
        return values - self.means
