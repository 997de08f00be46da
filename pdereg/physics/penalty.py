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
from pdereg.base.arrays import Floats, Integers
from pdereg.base.errors import InputError
from pdereg.base.parallel import anywhere
from pdereg.geometry.basis import Basis
from pdereg.geometry.distribution import owned_cells
from pdereg.geometry.meshed import cell_kind
from pdereg.geometry.simplices import measures
from pdereg.physics.boundary import Boundary
from pdereg.physics.pde import PDE, TERMS
from pdereg.physics.terms import parameters_in
from pdereg.physics.unknowns import make_terms, parameter_chart
from pdereg.smoother import Block


class Penalty:
    """A PDE on a basis: the mass matrix M, and the matrix A and the load uₕ at θ. All of it is collective."""

    def __init__(self, basis: Basis, pde: PDE, pace: float = 0.0) -> None:
        """`pace` is the size of a known term λ_T ∂/∂t, if there is one."""
        self.basis, self.pace = basis, pace
        self.boundary = Boundary(basis, pde.boundary)
        terms, self._charts = make_terms(pde, basis, self.boundary, pace)
        diffusion, transport, reaction, forcing = (terms[name] for name in TERMS)

        f, v = ufl.TrialFunction(basis.space), ufl.TestFunction(basis.space)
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
        named = {
            parameter.count(): parameter
            for form in self._written
            if form
            for parameter in parameters_in(form)
        }
        self._charts += [parameter_chart(named[count]) for count in sorted(named)]
        self.blocks = self._make_blocks()

    @cached_property
    def mass(self) -> csr_array:
        return self._matrix(self._mass_form)

    def assemble(self, theta: Floats) -> tuple[csr_array, Floats]:
        """A, whose rows are the test functions, and uₕ."""
        self._set(theta)
        return self._matrix(self._compiled[0]), self._vector(self._compiled[1])

    def differentiate(self, theta: Floats, index: int) -> tuple[csr_array, Floats]:
        """∂A/∂θ and ∂uₕ/∂θ for one entry of θ."""
        directions, operator, load = self._derivatives
        self._set(theta)
        for chart, block, direction in zip(self._charts, self.blocks, directions, strict=True):
            moves = index in block.indices
            direction.value = (
                chart.slope(theta[block.indices], index - int(block.indices[0])) if moves else 0.0
            )
        return self._matrix(operator), self._vector(load)

    def parameters(self, theta: Floats) -> dict[str, Any]:
        """The unknowns at θ, by name, in the user's units. Not collective."""
        pairs = zip(self._charts, self.blocks, strict=True)
        values = {chart.name: chart.value(theta[block.indices]) for chart, block in pairs}
        if "diffusion size" in values:
            values["diffusion"] = values["diffusion"] * values.pop("diffusion size")
        return values

    def white_noise(self, seed: int, purpose: str, draws: Integers, lumped: bool = False) -> Floats:
        """Columns (N, len(draws)) with covariance M, or the identity if `lumped`.

        Each cell adds the root of its own mass matrix times normals that depend on its original index.
        """
        basis, mesh = self.basis, self.basis.domain.mesh
        dofs, width = basis.cell_dofs, basis.cell_dofs.shape[1]
        cells = np.asarray(mesh.topology.original_cell_index[: len(dofs)], dtype=np.int64)
        keys = (cells[:, None] * width + np.arange(width)).ravel()
        if lumped:
            root, sizes, scale = np.eye(width), np.ones(1), self._sum_over_cells(np.ones(dofs.shape)) ** -0.5
        else:
            # Basix expands the basis in polynomials that are orthonormal on the reference cell.
            root, scale = basis.space.element.basix_element.coefficient_matrix, np.ones(1)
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

    def _make_blocks(self) -> list[Block]:
        names = [chart.name for chart in self._charts]
        if len(set(names)) < len(names):
            raise InputError(f"The unknowns need different names, but are called {names}.")
        ends = np.cumsum([len(chart.start) for chart in self._charts])
        return [
            Block(
                c.name,
                "shape" if c.is_shape else "size",
                np.arange(end - len(c.start), end),
                c.start,
                c.lower,
                c.upper,
                c.stiffening,
                c.has_sense,
            )
            for c, end in zip(self._charts, ends, strict=True)
        ]

    def _set(self, theta: Floats) -> None:
        for chart, block in zip(self._charts, self.blocks, strict=True):
            chart.constant.value = chart.value(theta[block.indices])

    @cached_property
    def _derivatives(self) -> tuple[list[fem.Constant], Any, Any]:
        """One pair of forms for all of θ: the derivative along directions that are themselves constants."""
        mesh = self.basis.domain.mesh
        step = ufl.variable(fem.Constant(mesh, np.float64(0.0)))
        directions = [fem.Constant(mesh, np.zeros(chart.constant.ufl_shape)) for chart in self._charts]
        moved = {c.constant: c.constant + step * d for c, d in zip(self._charts, directions, strict=True)}
        compiled = []
        for form in self._written:
            derivative = form and ufl.algorithms.expand_derivatives(ufl.diff(ufl.replace(form, moved), step))
            compiled.append(None if derivative is None or derivative.empty() else fem.form(derivative))
        return directions, compiled[0], compiled[1]

    @cached_property
    def _workspace(self) -> tuple[la.MatrixCSR, csr_array]:
        """A matrix to assemble into, and the common pattern, whose values are positions in that matrix."""
        matrix, dofs = fem.create_matrix(self._mass_form), self.basis.dofs
        starts = matrix.indptr[: dofs.size + 1]
        kind = np.int32 if max(dofs.count, starts[-1]) < 2**31 else np.int64
        columns = np.concatenate([dofs.indices, matrix.index_map(1).ghosts], dtype=kind)[
            matrix.indices[: starts[-1]]
        ]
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
