"""The sizes of λ that suit a mixed system."""

from pdereg.base.arrays import Floats
from pdereg.smoother import Theta, Tunable, usual_modes
from pdereg.solvers.rates import Rates
from pdereg.solvers.system import MixedSystem
from pdereg.solvers.terms.field import FieldTerm
from pdereg.solvers.terms.starts import starting_lams


class SystemScales:
    """See `Scales`."""

    def __init__(self, system: MixedSystem) -> None:
        self._system = system
        self.size = system.operators.dofs.count
        self.dimension = system.operators.domain.cell_dim

    def starting_lam(self, weights: Floats, theta: Theta) -> float:
        system = self._system
        if len(system.stack.terms) == 1:
            return self.lam_for(weights, theta, usual_modes(system.rows.count, self.size, self.dimension))
        system.stack.set(theta)
        return float(starting_lams(system.stack, system.counts_for(weights), system.rows.count)[0])

    def lam_for(self, weights: Floats, theta: Theta, modes: float) -> float:
        rates = self._rates(theta)
        return self._system.density_for(weights) / rates.stiffness(rates.at(modes))

    def lam_span(self, weights: Floats, theta: Theta, modes: float) -> tuple[float, float]:
        rates = self._rates(theta)
        density = self._system.density_for(weights)
        return density / rates.stiffness(rates.across(modes)), density / rates.stiffness(rates.slowest)

    def field_gram(self, weights: Floats, tunable: Tunable) -> Floats:
        system = self._system
        counts = system.counts_for(weights)
        for term, rows, _ in system.stack:
            for varying in term.operators.penalty.varying if isinstance(term, FieldTerm) else ():
                if varying.field.name == tunable.name:
                    return varying.gram(counts[rows].reshape(-1, system.operators.time.size).sum(axis=1))
        raise KeyError(tunable.name)

    def _rates(self, theta: Theta) -> Rates:
        self._system.stack.first.set(theta)
        return Rates(self._system.operators)
