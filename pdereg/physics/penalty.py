"""The forms of the penalty ∫(Lf − u)², compiled once and assembled for any θ.

Matrices are SciPy arrays that hold this rank's rows, with global column numbers and one common pattern.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from scipy.sparse import csr_array

from pdereg.base.arrays import Booleans, Floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import anywhere
from pdereg.geometry.basis import Basis
from pdereg.physics.boundary import Boundary
from pdereg.physics.pde import PDE, TERMS, Unknown
from pdereg.physics.terms import parameters_in
from pdereg.physics.unknowns import Binding, bind_parameter, bind_tension, make_terms
from pdereg.smoother import Theta, require_distinct_names, starting_theta


def moves_constants(matrix: csr_array) -> Booleans:
    """Whether each of this rank's rows of an operator reacts to a constant."""
    return np.abs(matrix.sum(axis=1)) > 1e-12 * abs(matrix).sum(axis=1)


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


class Assembled(NamedTuple):
    """A, uₕ, and E if there is a tension; or their derivatives. E is A itself where there is no transport."""

    operator: csr_array
    source: Floats
    energy: csr_array | None


class Penalty:
    """A PDE on a basis: the mass matrix M, and the matrix A and the load uₕ at θ. All of it is collective.

    The tension τ adds τ·fᵀEf, where E is A without its transport. It `is_linear` if it has unknown terms, and no
    `Parameter`, which may enter in any way.
    """

    def __init__(self, basis: Basis, pde: PDE, time_rate: float = 0.0, position: Position = _ALONE) -> None:
        """`time_rate` is the size of a known term λ_T ∂/∂t, if there is one."""
        self.basis = basis
        self.pde = pde
        self.time_rate = time_rate
        self.position = position
        self.boundary = Boundary(basis, pde.boundary)
        terms, self.bindings = make_terms(pde, basis, self.boundary, time_rate, position.reaction_share)
        diffusion, transport, reaction, forcing = (terms[name] for name in TERMS)

        f = ufl.TrialFunction(basis.space)
        v = ufl.TestFunction(basis.space)
        energy = ufl.inner(diffusion.expression * ufl.grad(f), ufl.grad(v)) * diffusion.dx
        if not (transport.is_zero and reaction.is_zero):
            energy += reaction.expression * f * v * reaction.dx
        energy += sum(coefficient * f * v * ds for coefficient, ds in self.boundary.absorption)
        operator = energy
        if not transport.is_zero:
            operator += ufl.dot(transport.expression, ufl.grad(f)) * v * transport.dx
        sources = self.boundary.flux + ([] if forcing.is_zero else [(forcing.expression, forcing.dx)])
        load = sum(coefficient * v * measure for coefficient, measure in sources) if sources else None

        self.is_symmetric = transport.is_zero
        self.energy_form = energy
        self.has_own_energy = pde.has_tension and not self.is_symmetric
        self._written = [operator, load, energy if self.has_own_energy else None]
        self._compiled = [fem.form(form) for form in self._written]
        self._mass_form = fem.form(f * v * ufl.dx)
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
        self.is_linear = not parameters and any(isinstance(getattr(pde, name), Unknown) for name in TERMS)
        self.bindings += [bind_parameter(parameters[count]) for count in sorted(parameters)]
        self.tunables = [binding.tunable for binding in self.bindings]
        require_distinct_names(self.tunables)

    @cached_property
    def mass(self) -> csr_array:
        return self._matrix(self._mass_form)

    def assemble(self, theta: Theta) -> Assembled:
        """The rows of A are the test functions."""
        return self.assemble_at(self._values(theta))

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

    def differentiate(self, theta: Theta, name: str, entry: int) -> Assembled:
        """The derivatives in one entry of one unknown."""
        binding = next(one for one in self.bindings if one.tunable.name == name)
        return self.differentiate_at(self._values(theta), name, binding.slope(theta[name], entry))

    def differentiate_at(self, values: Mapping[str, Any], name: str, change: Any) -> Assembled:
        """The derivatives along a `change` in one of the `values`."""
        directions, forms = self._derivatives
        self._give(values)
        for binding, direction in zip(self.bindings, directions, strict=True):
            direction.value = change if binding.tunable.name == name else 0.0
        return self._assembled(forms)

    def parameters(self, theta: Theta) -> dict[str, Any]:
        """The unknowns at θ, by name, in the user's units. Not collective."""
        values = self._values(theta)
        suffix = self.position.suffix
        if f"diffusion size{suffix}" in values:
            values[f"diffusion{suffix}"] *= values.pop(f"diffusion size{suffix}")
        return values

    def leaves_constants_free(self) -> bool:
        """Whether adding a constant to the field leaves the penalty as it is, at the start of the unknowns."""
        stiffness = self.assemble(starting_theta(self.tunables)).operator
        return not anywhere(self.basis.domain.comm, moves_constants(stiffness) | self.boundary.fixed)

    def set(self, theta: Theta) -> None:
        """Give the forms' constants their values. Not collective."""
        self._give(self._values(theta))

    def _values(self, theta: Theta) -> dict[str, Any]:
        return {one.tunable.name: one.value(theta[one.tunable.name]) for one in self.bindings}

    def _give(self, values: Mapping[str, Any]) -> None:
        for binding in self.bindings:
            if binding.tunable.name in values:
                binding.constant.value = values[binding.tunable.name]

    @cached_property
    def _derivatives(self) -> tuple[list[fem.Constant], list[Any]]:
        """One set of forms for all of θ: the derivative along directions that are themselves constants."""
        mesh = self.basis.domain.mesh
        step = ufl.variable(fem.Constant(mesh, np.float64(0.0)))
        directions = []
        moved = {}
        for binding in self.bindings:
            directions.append(fem.Constant(mesh, np.zeros(binding.constant.ufl_shape)))
            moved[binding.constant] = binding.constant + step * directions[-1]

        def derivative_of(form: Any) -> Any:
            if not form:
                return None
            derivative = ufl.algorithms.expand_derivatives(ufl.diff(ufl.replace(form, moved), step))
            return None if derivative.empty() else fem.form(derivative)

        return directions, [derivative_of(form) for form in self._written]

    def _assembled(self, forms: list[Any]) -> Assembled:
        operator = self._matrix(forms[0])
        energy = None
        if self.pde.has_tension:
            energy = operator if self.is_symmetric else self._matrix(forms[2])
        return Assembled(operator, self._vector(forms[1]), energy)

    @cached_property
    def _workspace(self) -> tuple[la.MatrixCSR, csr_array]:
        """A matrix to assemble into, and the common pattern, whose values are positions in that matrix."""
        matrix = fem.create_matrix(self._mass_form)
        dofs = self.basis.dofs
        starts = matrix.indptr[: dofs.size + 1]
        kind = np.int32 if max(dofs.count, starts[-1]) < 2**31 else np.int64
        global_numbers = np.concatenate([dofs.indices, matrix.index_map(1).ghosts], dtype=kind)
        columns = global_numbers[matrix.indices[: starts[-1]]]
        pattern = csr_array(
            (np.arange(len(columns), dtype=kind), columns, starts.astype(kind)), (dofs.size, dofs.count)
        )
        pattern.sort_indices()  # or SciPy may do it later, in place, under the matrices that share them
        return matrix, pattern

    def _matrix(self, form: Any) -> csr_array:
        matrix, pattern = self._workspace
        matrix.data[:] = 0.0
        if form is not None:
            fem.assemble_matrix(matrix, form)
            matrix.scatter_reverse()
        return csr_array(
            (self._finite(matrix.data[pattern.data]), pattern.indices, pattern.indptr), pattern.shape
        )

    def _vector(self, form: Any) -> Floats:
        if form is None:
            return np.zeros(self.basis.dofs.size)
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)
        return self._finite(vector.array[: self.basis.dofs.size].copy())

    def _finite(self, values: Floats) -> Floats:
        if anywhere(self.basis.domain.comm, ~np.isfinite(values)):
            raise InputError("The PDE is not finite: a term is NaN or infinite somewhere, or a cell is flat.")
        return values


def _renamed(binding: Binding, suffix: str) -> Binding:
    return replace(binding, tunable=replace(binding.tunable, name=binding.tunable.name + suffix))
