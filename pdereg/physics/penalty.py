"""The forms of the penalty ∫(Lf − u)², compiled once and assembled for any θ.

Matrices are SciPy arrays that hold this rank's rows, with global column numbers and one common pattern.
"""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from scipy.sparse import csr_array

from pdereg.base import noise
from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.base.errors import InputError
from pdereg.base.parallel import anywhere
from pdereg.geometry.basis import Basis
from pdereg.geometry.distribution import owned_cells
from pdereg.geometry.meshed import cell_kind
from pdereg.geometry.simplices import measures
from pdereg.physics.boundary import Boundary
from pdereg.physics.pde import PDE, TERMS
from pdereg.physics.terms import parameters_in
from pdereg.physics.unknowns import bind_parameter, make_terms
from pdereg.smoother import Theta, require_distinct_names, starting_theta


def moves_constants(matrix: csr_array) -> Booleans:
    """Whether each of this rank's rows of an operator reacts to a constant."""
    return np.abs(matrix.sum(axis=1)) > 1e-12 * abs(matrix).sum(axis=1)


class Penalty:
    """A PDE on a basis: the mass matrix M, and the matrix A and the load uₕ at θ. All of it is collective."""

    def __init__(self, basis: Basis, pde: PDE, time_rate: float = 0.0) -> None:
        """`time_rate` is the size of a known term λ_T ∂/∂t, if there is one."""
        self.basis = basis
        self.pde = pde
        self.time_rate = time_rate
        self.boundary = Boundary(basis, pde.boundary)
        terms, self._bindings = make_terms(pde, basis, self.boundary, time_rate)
        diffusion, transport, reaction, forcing = (terms[name] for name in TERMS)

        f = ufl.TrialFunction(basis.space)
        v = ufl.TestFunction(basis.space)
        operator = ufl.inner(diffusion.expression * ufl.grad(f), ufl.grad(v)) * diffusion.dx
        if not (transport.is_zero and reaction.is_zero):
            operator += ufl.dot(transport.expression, ufl.grad(f)) * v * transport.dx
            operator += reaction.expression * f * v * reaction.dx
        operator += sum(coefficient * f * v * ds for coefficient, ds in self.boundary.absorption)
        sources = self.boundary.flux + ([] if forcing.is_zero else [(forcing.expression, forcing.dx)])
        load = sum(coefficient * v * measure for coefficient, measure in sources) if sources else None

        self.is_symmetric = transport.is_zero
        self._written: tuple[Any, Any] = (operator, load)
        self._compiled = (fem.form(operator), fem.form(load))
        self._mass_form = fem.form(f * v * ufl.dx)
        self._mean_diffusion = diffusion.averager(basis)
        parameters = {one.count(): one for form in self._written if form for one in parameters_in(form)}
        self._bindings += [bind_parameter(parameters[count]) for count in sorted(parameters)]
        self.tunables = [binding.tunable for binding in self._bindings]
        require_distinct_names(self.tunables)

    @cached_property
    def mass(self) -> csr_array:
        return self._matrix(self._mass_form)

    def assemble(self, theta: Theta) -> tuple[csr_array, Floats]:
        """A, whose rows are the test functions, and uₕ."""
        self._set(theta)
        return self._matrix(self._compiled[0]), self._vector(self._compiled[1])

    def mean_diffusion(self, theta: Theta) -> Floats:
        """The mean (d, d) of K over the domain."""
        self._set(theta)
        return self._mean_diffusion()

    def differentiate(self, theta: Theta, name: str, entry: int) -> tuple[csr_array, Floats]:
        """∂A/∂θ and ∂uₕ/∂θ for one entry of one unknown."""
        directions, operator, load = self._derivatives
        self._set(theta)
        for binding, direction in zip(self._bindings, directions, strict=True):
            direction.value = binding.slope(theta[name], entry) if binding.tunable.name == name else 0.0
        return self._matrix(operator), self._vector(load)

    def parameters(self, theta: Theta) -> dict[str, Any]:
        """The unknowns at θ, by name, in the user's units. Not collective."""
        values = {one.tunable.name: one.value(theta[one.tunable.name]) for one in self._bindings}
        if "diffusion size" in values:
            values["diffusion"] = values["diffusion"] * values.pop("diffusion size")
        return values

    def leaves_constants_free(self) -> bool:
        """Whether adding a constant to the field leaves the penalty as it is, at the start of the unknowns."""
        stiffness, _ = self.assemble(starting_theta(self.tunables))
        return not anywhere(self.basis.domain.comm, moves_constants(stiffness) | self.boundary.fixed)

    def white_noise(self, seed: int, purpose: str, draws: Integers, lumped: bool = False) -> Floats:
        """Columns (N, len(draws)) with covariance M, or the identity if `lumped`.

        Each cell adds the root of its own mass matrix times normals that depend on its original index.
        """
        basis = self.basis
        mesh = basis.domain.mesh
        dofs = basis.cell_dofs
        width = dofs.shape[1]
        cells = np.asarray(mesh.topology.original_cell_index[: len(dofs)], dtype=np.int64)
        keys = (cells[:, None] * width + np.arange(width)).ravel()
        if lumped:
            root = np.eye(width)
            sizes = np.ones(1)
            scale = self._sum_over_cells(np.ones(dofs.shape)) ** -0.5
        else:
            # Basix expands the basis in polynomials that are orthonormal on the reference cell.
            root = basis.space.element.basix_element.coefficient_matrix
            scale = np.ones(1)
            volumes = measures(mesh.geometry.x[:, : basis.domain.dim], owned_cells(mesh))
            sizes = np.sqrt(volumes / cell_kind(basis.domain).reference_measure)[:, None]
        result = np.empty((basis.dofs.size, len(draws)))
        for column in range(len(draws)):
            normals = noise.normal(seed, purpose, keys, draws[column : column + 1]).reshape(-1, width)
            result[:, column] = scale * self._sum_over_cells(sizes * (normals @ root.T))
        return result

    def _sum_over_cells(self, shares: Floats) -> Floats:
        vector = la.vector(self.basis.space.dofmap.index_map)
        vector.array[:] = np.bincount(self.basis.cell_dofs.ravel(), shares.ravel(), len(vector.array))
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: self.basis.dofs.size].copy()

    def _set(self, theta: Theta) -> None:
        for binding in self._bindings:
            binding.constant.value = binding.value(theta[binding.tunable.name])

    @cached_property
    def _derivatives(self) -> tuple[list[fem.Constant], Any, Any]:
        """One pair of forms for all of θ: the derivative along directions that are themselves constants."""
        mesh = self.basis.domain.mesh
        step = ufl.variable(fem.Constant(mesh, np.float64(0.0)))
        directions = []
        moved = {}
        for binding in self._bindings:
            directions.append(fem.Constant(mesh, np.zeros(binding.constant.ufl_shape)))
            moved[binding.constant] = binding.constant + step * directions[-1]

        def derivative_of(form: Any) -> Any:
            if not form:
                return None
            derivative = ufl.algorithms.expand_derivatives(ufl.diff(ufl.replace(form, moved), step))
            return None if derivative.empty() else fem.form(derivative)

        operator, load = self._written
        return directions, derivative_of(operator), derivative_of(load)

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
