"""A term of the PDE that was learnt as a field, as users hold it."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

from pdereg.estimation.components import components_of
from pdereg.geometry.basis import Basis
from pdereg.physics.learnt import LearntTerm
from pdereg.results.maps import FieldsMap


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Coefficient(LearntTerm):
    """Call it on points for (n,), (n, d) or (n, d, d) values, or pass it to another `PDE`. That is not collective.

    `varies` says whether the data showed it to, and `typical` is its value at the mean of its logarithm.
    """

    name: str
    _basis: Basis

    @classmethod
    def of(cls, term: LearntTerm, name: str, basis: Basis) -> "Coefficient":
        return cls(**vars(replace(term, geography=basis.geography)), name=name, _basis=basis)

    def plot(self, path: Any = None, **options: Any) -> Any:
        """Draw a tensor's ratio under its ellipses, a vector's speed under its arrows, or a factor. Collective.

        The options and the result are those of `Field.plot`.
        """
        from pdereg.plotting.pictures import plot_coefficient

        return plot_coefficient(self, self.name, self._basis, path, options)

    def write(self, path: Any, **options: Any) -> None:
        """Write its components, in any format that `Field.write` has. Collective."""
        from pdereg.io.export.writing import write_map

        write_map(FieldsMap(components_of(self, self.name, self._basis)), path, options)

    def __reduce__(self) -> tuple[Any, ...]:
        """Without its mesh, it can still be called and be a term."""
        return LearntTerm, (
            self.chart,
            self.cosines,
            self.centre,
            self.coefficients,
            self.geography,
            self.size,
        )

    def __repr__(self) -> str:
        return f"<Coefficient: {self.name}, {'varying' if self.varies else 'constant'}>"


def coefficients_among(parameters: dict[str, Any], basis: Basis) -> dict[str, Any]:
    """The estimates by name, with a `Coefficient` for each that may vary in space."""
    return {
        name: Coefficient.of(value, name, basis) if isinstance(value, LearntTerm) else copy(value)
        for name, value in parameters.items()
    }
