"""What the rows measure of a stack of terms."""

from dataclasses import dataclass, replace

import numpy as np

from pdereg.base.arrays import Floats, Integers
from pdereg.solvers.curved import CurvedRows
from pdereg.solvers.inverse import Inverse
from pdereg.solvers.system import DataBasis
from pdereg.solvers.terms.stack import Stack


@dataclass(frozen=True, eq=False)
class StackObservation:
    """An `Observation`. With a `curve`, its `basis` is that curve's gradient at the field `centre` (N,)."""

    stack: Stack
    basis: DataBasis
    inverse: Inverse
    curve: CurvedRows | None
    centre: Floats

    @property
    def curved(self) -> bool:
        return self.curve is not None

    @property
    def sites(self) -> Integers:
        return self.inverse.sites

    def __matmul__(self, coefficients: Floats) -> Floats:
        return self.basis.psi @ coefficients

    def transposed(self, values: Floats) -> Floats:
        return self.basis.psi.transposed(values)

    def at(self, f: Floats) -> Floats:
        assert self.curve is not None
        return self.curve(f[:, 0])

    def curvature(self, by_row: Floats, fields: Floats) -> Floats:
        assert self.curve is not None
        return self.curve.summed.curvature(self.centre, by_row, fields)[:, None]

    def linearised(self, f: Floats) -> "StackObservation":
        assert self.curve is not None
        return replace(self, basis=DataBasis(self.stack, self.curve.gradient(f[:, 0])), centre=f[:, 0])

    def of_field(self, f: Floats) -> Floats:
        return (self @ self.stack.each(lambda one: f[one.rows] * one.term.is_summed))[:, 0]

    def extents(self) -> Floats:
        ones = self.stack.each(lambda one: np.full_like(one.term.lift, one.term is self.stack.first))
        return (self @ ones)[:, 0]
