"""The forms of the penalty ∫w(Lf − u)², compiled once and assembled for any θ."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_array

from pdereg.base.agreement import agreed
from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import anywhere, together
from pdereg.geometry.basis import Basis
from pdereg.geometry.meshed import term_dim
from pdereg.geometry.spaces import SharedFunctions, functions_on
from pdereg.physics.assembly import Assembled, Assembler, Steps, averaged, moves_constants
from pdereg.physics.boundary import Boundary
from pdereg.physics.changing import Schedule
from pdereg.physics.learnt import LearntTerm
from pdereg.physics.pde import PDE, TERMS, Unknown
from pdereg.physics.terms import gradient_on, parameters_in
from pdereg.physics.time_bases import TimeBasis
from pdereg.physics.unknowns import Binding, bind_parameter, bind_tension, make_terms
from pdereg.physics.varying import VaryingUnknown
from pdereg.physics.weight import Weight
from pdereg.smoother import Theta, require_distinct_names, starting_theta


class Position(NamedTuple):
    """Where a field stands among the fields of its model.

    Attributes:
        suffix: What follows the names of its unknowns.
        reaction_share: The start of an unknown reaction, against the other terms. Fields that started alike
            would stay alike.
    """

    suffix: str = ""
    reaction_share: float = 0.1


_ALONE = Position()


class Penalty:
    """A PDE on a basis: the mass matrix M, and the matrix A and the load uₕ at θ. All of it is collective.

    The tension τ adds τ·fᵀEf, where E is A without its transport. It `is_linear` if it has unknown terms, which are
    constants that multiply steady terms.
    """

    def __init__(
        self,
        basis: Basis,
        pde: PDE,
        time_rate: float = 0.0,
        position: Position = _ALONE,
        time: TimeBasis | None = None,
    ) -> None:
        """`time_rate` is the size of a known term λ_T ∂/∂t, if there is one. Terms that change need the `time`."""
        self.basis = basis
        self.pde = pde
        self.time_rate = time_rate
        self.position = position
        self.time = time
        with together(basis.domain.comm):
            self.schedule = Schedule(pde)
            self._steps = (
                [self.schedule.at(knot, time.clock) for knot in time.knots] if self.schedule and time else []
            )
        typical = (
            self._steps[len(self._steps) // 2]
            if self._steps
            else self.schedule.stand_in(term_dim(basis.domain))
        )
        self.boundary = Boundary(basis, typical.boundary, self.schedule.moves_boundary)
        terms, unknowns = make_terms(typical, basis, self.boundary, time_rate, position.reaction_share)
        self._terms = terms
        self.bindings = [one for one in unknowns if isinstance(one, Binding)]
        self.varying = [one for one in unknowns if isinstance(one, VaryingUnknown)]
        for term in self.varying:
            term.rename(position.suffix)
        diffusion, transport, reaction, forcing = (terms[name] for name in TERMS)

        f = ufl.TrialFunction(basis.space)
        v = ufl.TestFunction(basis.space)
        grad_f, grad_v = gradient_on(basis.domain, f), gradient_on(basis.domain, v)
        energy = ufl.inner(diffusion.expression * grad_f, grad_v) * diffusion.dx
        if not (transport.is_zero and reaction.is_zero):
            energy += reaction.expression * f * v * reaction.dx
        energy += sum(coefficient * f * v * ds for coefficient, ds in self.boundary.absorption)
        operator = energy
        if not transport.is_zero:
            operator += ufl.dot(transport.expression, grad_f) * v * transport.dx
        sources = self.boundary.flux + ([] if forcing.is_zero else [(forcing.expression, forcing.dx)])
        load = sum(coefficient * v * measure for coefficient, measure in sources) if sources else None

        self.is_symmetric = transport.is_zero
        self._energy_form = energy
        self.has_own_energy = pde.has_tension and not self.is_symmetric
        self._written = [operator, load, energy if self.has_own_energy else None]
        self._compiled = [fem.form(form) for form in self._written]
        self._assembler = Assembler(basis)
        self._mean_diffusion = diffusion.averager(basis)
        self._tension = fem.Constant(basis.domain.mesh, np.float64(0.0))
        if isinstance(pde.tension, Unknown):
            self.bindings.append(bind_tension(self._tension, basis, diffusion))
        else:
            self._tension.value = pde.tension
        if pde.has_tension and reaction.constant is not None and reaction.constant < 0:
            raise InputError(
                "A tension needs a reaction that is not negative, or the penalty has no minimum."
            )
        self.bindings = [_renamed(binding, position.suffix) for binding in self.bindings]
        self.tension_name = f"tension{position.suffix}"
        parameters = {one.count(): one for form in self._written if form for one in parameters_in(form)}
        limits = [(one.name, one.bounds, one.start) for _, one in sorted(parameters.items())]
        agreed(basis.domain.comm, **{"Each Parameter": limits})
        self.is_linear = bool(unknowns) and not (parameters or self.varying or self.schedule)
        self.bindings += [bind_parameter(parameters[count]) for count in sorted(parameters)]
        self.tunables = [one for term in self.varying for one in term.tunables]
        self.tunables += [binding.tunable for binding in self.bindings]
        require_distinct_names(self.tunables)
        self.set(starting_theta(self.tunables))
        self.weight = Weight.of(basis, pde.weight, typical.diffusion, diffusion)

    @property
    def mass(self) -> csr_array:
        return self._assembler.mass

    @cached_property
    def norm(self) -> csr_array:
        """The mass matrix of 1/w, whose inverse measures the misfit."""
        return self.mass if self.weight.inverses is None else self._assembler.matrix(self.weight.mass_form())

    def assemble(self, theta: Theta) -> Assembled:
        """The rows of A are the test functions."""
        self.set(theta)
        return self._assembled(self._compiled)

    @cached_property
    def boundary_values(self) -> Floats:
        """The Dirichlet values (N, 1), or (N, m) if they change."""
        if not (self._steps and self.schedule.moves_boundary):
            return self.boundary.values[:, None]
        return np.column_stack([self.boundary.values.copy() for _ in self._each_step()])

    def assemble_at(self, values: Mapping[str, Any]) -> Assembled:
        """The same for `values` of the unknowns, by name."""
        self._give(values)
        return self._assembled(self._compiled)

    def tension(self, theta: Theta) -> float:
        """τ. Not collective."""
        self.set(theta)
        return float(self._tension.value)

    def mean_diffusion(self, theta: Theta) -> Floats:
        """The mean (d, d) of K over the domain."""
        self.set(theta)
        return self._mean_diffusion()

    def cell_energies(self, theta: Theta) -> Floats:
        """(cells, w, w) the share of E of each cell that this rank owns."""
        form, broken = self._broken_energy
        self.set(theta)
        count, width = self.basis.cell_dofs.shape
        # Each row of this matrix has the entries of one cell, whose dofs are numbered in a run.
        first_rows = broken.space.dofmap.list[:count, 0]
        positions = broken.layout(form).indptr[first_rows][:, None] + np.arange(width**2)
        return broken.entries(form, positions).reshape(count, width, width)

    def differentiate(self, theta: Theta, name: str, entry: int | Floats) -> Assembled:
        """The derivatives in one entry of one unknown, or along a direction of a field's coefficients."""
        self.set(theta)
        for term in self.varying:
            if name in (term.mean.name, term.field.name):
                direction = entry if isinstance(entry, np.ndarray) else np.eye(1, len(theta[name]), entry)[0]
                return self._along(term.field.name, term.change(name, direction))
        binding = next(one for one in self.bindings if one.tunable.name == name)
        return self._along(name, binding.slope(theta[name], int(entry)))

    def differentiate_at(self, values: Mapping[str, Any], name: str, change: Any) -> Assembled:
        """The derivatives along a `change` in one of the `values`."""
        self._give(values)
        return self._along(name, change)

    def slopes(
        self, theta: Theta, term: VaryingUnknown, left: Floats, right: Floats, of_energy: bool
    ) -> dict[str, Floats]:
        """This rank's share of the gradient of Σₖ leftₖᵀ·A·rightₖ, or the same with E, in all of a term's tunables.

        `left` and `right` are (N, k). Each column costs one assembled vector, however many coefficients there are.
        """
        self.set(theta)
        test, trial, forms = self._slope_forms
        form = forms[term.field.name][of_energy]
        by_value = np.zeros_like(term.function.x.array)
        for one, other in zip(left.T, right.T, strict=True) if form is not None else ():
            for function, column in ((test, one), (trial, other)):
                function.x.array[: len(column)] = column
                function.x.scatter_forward()
            fem.assemble_vector(by_value, form)
        return term.pulled_back(by_value)

    def parameters(self, theta: Theta) -> dict[str, Any]:
        """The unknowns at θ, by name, in the user's units. Not collective."""
        values: dict[str, Any] = self._values(theta) | {
            term.mean.name: term.at(theta) for term in self.varying
        }
        suffix = self.position.suffix
        if f"diffusion size{suffix}" in values:
            values[f"diffusion{suffix}"] *= values.pop(f"diffusion size{suffix}")
        return values

    def coordinates(self, parameters: Mapping[str, Any]) -> Theta:
        """The inverse of `parameters`, for those that it has in the same shape. Not collective."""
        values = {
            name: one.typical if isinstance(one, LearntTerm) else one for name, one in parameters.items()
        }
        if np.ndim(tensor := values.get(f"diffusion{self.position.suffix}", 1.0)) == 2:
            values[f"diffusion size{self.position.suffix}"] = np.linalg.det(tensor) ** (1 / len(tensor))
        theta = {
            name: one.coordinates(values[name])
            for one in self.bindings
            if (name := one.tunable.name) in values and np.shape(values[name]) == one.constant.ufl_shape
        }
        for term in self.varying:
            theta |= term.coordinates(parameters[term.mean.name]) if term.mean.name in parameters else {}
        return theta

    def leaves_constants_free(self) -> bool:
        """Whether adding a constant to the field leaves the penalty as it is, at the start of the unknowns."""
        stiffness = self.assemble(starting_theta(self.tunables)).operator
        return not anywhere(self.basis.domain.comm, moves_constants(stiffness) | self.boundary.fixed)

    def set(self, theta: Theta) -> None:
        """Give the forms' constants and functions their values. Not collective."""
        self._give(self._values(theta))
        for term in self.varying:
            term.set(theta)

    def _values(self, theta: Theta) -> dict[str, Any]:
        return {one.tunable.name: one.value(theta[one.tunable.name]) for one in self.bindings}

    def _give(self, values: Mapping[str, Any]) -> None:
        for binding in self.bindings:
            if binding.tunable.name in values:
                binding.constant.value = values[binding.tunable.name]

    def _along(self, name: str, change: Any) -> Assembled:
        directions, forms = self._derivatives
        for other, direction in directions.items():
            array = direction.value if isinstance(direction, fem.Constant) else direction.x.array
            array[...] = change if other == name else 0.0
        return self._assembled(forms)

    @cached_property
    def _slope_forms(self) -> tuple[fem.Function, fem.Function, dict[str, list[Any]]]:
        """Two functions, and for each varying term the derivatives in its values of A's and E's forms between them."""
        left, right = self.basis.functions.function(), self.basis.functions.function()

        def slope_of(form: Any, term: VaryingUnknown) -> Any:
            between = ufl.replace(form, dict(zip(form.arguments(), (left, right), strict=True)))
            derivative = ufl.algorithms.expand_derivatives(ufl.derivative(between, term.function))
            return None if derivative.empty() else fem.form(derivative)

        written = [self._written[0], *[self._energy_form] * self.pde.has_tension]
        return (
            left,
            right,
            {term.field.name: [slope_of(form, term) for form in written] for term in self.varying},
        )

    @cached_property
    def _derivatives(self) -> tuple[dict[str, Any], list[Any]]:
        """One set of forms for all of θ: the derivative along directions that are themselves coefficients."""
        mesh = self.basis.domain.mesh
        step = ufl.variable(fem.Constant(mesh, np.float64(0.0)))
        directions = {}
        moved = {}
        for binding in self.bindings:
            direction = directions[binding.tunable.name] = fem.Constant(
                mesh, np.zeros(binding.constant.ufl_shape)
            )
            moved[binding.constant] = binding.constant + step * direction
        for term in self.varying:
            direction = directions[term.field.name] = term.functions.function()
            moved[term.function] = term.function + step * direction

        def derivative_of(form: Any) -> Any:
            if not form:
                return None
            derivative = ufl.algorithms.expand_derivatives(ufl.diff(ufl.replace(form, moved), step))
            return None if derivative.empty() else fem.form(derivative)

        return directions, [derivative_of(form) for form in self._written]

    @cached_property
    def _broken_energy(self) -> tuple[Any, SharedFunctions]:
        """E on functions that are not joined between the cells, and those functions."""
        broken = functions_on(self.basis.domain, ("Discontinuous Lagrange", self.basis.degree))
        test, trial = self._energy_form.arguments()
        arguments = {test: ufl.TestFunction(broken.space), trial: ufl.TrialFunction(broken.space)}
        return fem.form(ufl.replace(self._energy_form, arguments)), broken

    def _each_step(self) -> Iterator[None]:
        """Give the terms that change their values at each step in turn."""
        for pde in self._steps:
            for name in self.schedule.terms:
                given, refill = getattr(pde, name), self._terms[name].refill
                assert refill is not None
                refill(given.times if isinstance(given, Unknown) else given)
            if self.schedule.moves_boundary:
                self.boundary.refill(pde.boundary)
            yield

    def _assembled(self, forms: list[Any]) -> Assembled:
        if self._steps:
            parts = [
                (self._assembler.matrix(forms[0]).data, self._assembler.vector(forms[1]))
                for _ in self._each_step()
            ]
            return averaged(Steps(*(np.column_stack(part) for part in zip(*parts, strict=True))), self.mass)
        operator = self._assembler.matrix(forms[0])
        energy = None
        if self.pde.has_tension:
            energy = operator if self.is_symmetric else self._assembler.matrix(forms[2])
        return Assembled(operator, self._assembler.vector(forms[1]), energy)


def _renamed(binding: Binding, suffix: str) -> Binding:
    return replace(binding, tunable=replace(binding.tunable, name=binding.tunable.name + suffix))
