"""Turning the terms that users give into UFL coefficients."""

from collections.abc import Callable
from dataclasses import dataclass, is_dataclass, replace
from functools import partial
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from pdereg.base.arrays import Floats, as_floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import together, total
from pdereg.base.systems import Places, converted, could_be_degrees, ground_frames, is_same_crs, turned
from pdereg.geometry.basis import Basis
from pdereg.geometry.distribution import owned_cells
from pdereg.geometry.geography import Geography
from pdereg.geometry.meshed import MeshedDomain, term_dim
from pdereg.geometry.simplices import place
from pdereg.geometry.spaces import functions_on
from pdereg.physics.known.interpolation import Gridded, Scattered
from pdereg.physics.learnt import LearntTerm
from pdereg.physics.pde import TERMS, Parameter
from pdereg.tables.rasters.raster import is_raster

_CELLS_AT_ONCE = 1 << 16
_ALONG = "transport along the network"  # a speed, or a vector as elsewhere


@dataclass(frozen=True, eq=False)
class Term:
    """A coefficient in UFL, the measure that integrates it, and its value if that is a known constant.

    `refill` gives it the values of another function of points, if it was made from one.
    """

    expression: Any
    dx: Any
    constant: Floats | None = None
    refill: Callable[[Any], None] | None = None

    def times(self, factor: Any) -> "Term":
        return replace(self, expression=factor * self.expression, constant=None)

    @property
    def is_zero(self) -> bool:
        return self.constant is not None and not self.constant.any()

    @property
    def parameters(self) -> list[Parameter]:
        return parameters_in(self.expression)

    def size(self, basis: Basis) -> float:
        """The root mean square over the domain; that of the eigenvalues for a tensor. Collective."""
        if self.constant is not None:
            square = float(np.sum(self.constant**2))
        else:
            integral = fem.assemble_scalar(fem.form(ufl.inner(self.expression, self.expression) * self.dx))
            square = total(basis.domain.comm, integral) / basis.domain.measure
        return float(np.sqrt(square / (term_dim(basis.domain) if len(self.expression.ufl_shape) == 2 else 1)))

    def averager(self, basis: Basis) -> Callable[[], Floats]:
        """A function that gives the mean over the domain, at the present values of the constants. Collective."""
        if isinstance(self.expression, fem.Constant):
            return lambda: self.expression.value.copy()
        shape = self.expression.ufl_shape
        selector = fem.Constant(basis.domain.mesh, np.zeros(shape))
        form = fem.form(ufl.inner(self.expression, selector) * self.dx)

        def mean() -> Floats:
            packed = fem.pack_coefficients(form)
            integrals = []
            for entry in np.eye(selector.value.size):
                selector.value = entry.reshape(shape)
                integrals.append(fem.assemble_scalar(form, coeffs=packed))
            return total(basis.domain.comm, np.reshape(integrals, shape)) / basis.domain.measure

        return mean


def parameters_in(expression: Any) -> list[Parameter]:
    """The `Parameter`s of a UFL expression or form."""
    found = ufl.algorithms.analysis.extract_type(expression, ufl.Constant)
    parameters = [constant for constant in found if isinstance(constant, Parameter)]
    return sorted(parameters, key=lambda parameter: parameter.count())


def holds_ufl(given: Any) -> bool:
    """Whether a PDE, or any part of one, is tied to a mesh."""
    if isinstance(given, list | tuple):
        return any(map(holds_ufl, given))
    return (
        holds_ufl(list(vars(given).values()))
        if is_dataclass(given)
        else isinstance(given, ufl.core.expr.Expr)
    )


def shape_of(name: str, dim: int) -> tuple[int, ...]:
    return {"diffusion": (dim, dim), "transport": (dim,)}.get(name, ())


def make_term(name: str, given: Any, basis: Basis) -> Term:
    """The term `name` from a number, an array, a function of points or UFL. Collective.

    Values go into `Constant`s and `Function`s, so that one compiled form serves all terms of a kind.
    """
    domain = basis.domain
    degree = _degree(name, basis)
    dx = measure_of(name, basis)
    if isinstance(given, ufl.core.expr.Expr):
        return Term(checked_expression(name, given, basis), ufl.dx(domain=domain.mesh, degree=degree + 2))
    if callable(given := as_known(given)):
        element = basix.ufl.quadrature_element(
            domain.mesh.basix_cell(), value_shape=shape_of(name, term_dim(domain)), degree=degree
        )
        function = functions_on(domain, element).function()
        refill = partial(_fill, function, name, basis)
        refill(given)
        return Term(function, dx, refill=refill)
    value = as_floats(given, name)
    if name == "transport" and value.shape == () and value == 0:
        value = np.zeros(term_dim(domain))
    elif name == "transport" and value.shape == () and domain.cell_dim == 1:
        speed = _checked_values(_ALONG, value[None], domain.dim, None)[0]
        return Term(fem.Constant(domain.mesh, speed) * _tangent(domain), dx)
    value = _checked_values(name, value[None], term_dim(domain), None)[0]
    # East and north turn within a cell of the globe, for which UFL would choose a needlessly high degree.
    dx = dx if domain.geography.is_globe else ufl.dx(domain=domain.mesh)
    return Term(fem.Constant(domain.mesh, value), dx, np.asarray(value))


def _tangent(domain: MeshedDomain) -> Any:
    """In UFL: the unit vector from the first node of each segment to the second."""
    step = ufl.Jacobian(domain.mesh)[:, 0]
    return step / ufl.sqrt(ufl.dot(step, step))


def measure_of(name: str, basis: Basis) -> Any:
    return ufl.dx(domain=basis.domain.mesh, degree=_degree(name, basis))


def _degree(name: str, basis: Basis) -> int:
    """Exact for coefficients that are linear within a cell."""
    return 2 * basis.degree + {"diffusion": -1, "reaction": 1}.get(name, 0)


def as_known(given: Any) -> Any:
    """A raster as a function of points. Any other term stays as it is."""
    return Gridded.read(given) if is_raster(given) else given


def gradient_on(domain: MeshedDomain, function: Any) -> Any:
    """In UFL. On the globe its components are east and north."""
    if not domain.geography.is_globe:
        return ufl.grad(function)
    x = ufl.SpatialCoordinate(domain.mesh)
    east = ufl.as_vector([-x[1], x[0], 0]) / ufl.sqrt(x[0] ** 2 + x[1] ** 2 + 1e-18)
    north = ufl.cross(x, east) / ufl.sqrt(ufl.dot(x, x))
    return ufl.as_vector([ufl.dot(east, ufl.grad(function)), ufl.dot(north, ufl.grad(function))])


def values_on_mesh(name: str, given: Any, points: Floats, geography: Geography) -> Floats:
    """`values_at` for points of a mesh. A field in another system is asked there, and its vectors are turned."""
    given = as_known(given)
    points = geography.shown(points) if geography.is_globe else points
    own = geography.functions_crs if callable(given) else geography.crs
    ask = given
    if isinstance(given, Gridded | Scattered | LearntTerm) and geography.crs is not None:
        is_plain_degrees = geography.is_local and could_be_degrees(_corners(given)).all()
        own = given.crs or (geography.shown_crs if is_plain_degrees else geography.crs)
        ask = lambda asked: given(Places(asked, own))  # noqa: E731
    if own is None or is_same_crs(own, geography.crs):
        return values_at(name, ask, points)
    is_shown = geography.is_local and is_same_crs(own, geography.shown_crs)
    there = geography.shown(points) if is_shown else converted(points, geography.crs, own)
    values = values_at(name, ask, there)
    if values.ndim == 1 or not len(points):
        return values
    result = turned(values, ground_frames(points, geography.crs) @ np.linalg.inv(ground_frames(there, own)))
    # A number for a diffusion is the same along the mesh's own axes, as a constant one is.
    is_round = values.ndim == 3 and np.array_equal(values, values[:, :1, :1] * np.eye(points.shape[1]))
    return values if is_round else result


def _corners(field: Gridded | Scattered | LearntTerm) -> Floats:
    if isinstance(field, Gridded):
        return np.array([axis[[0, -1]] for axis in field.axes]).T
    return field.points if isinstance(field, Scattered) else field.cosines.box


def values_at(name: str, given: Any, points: Floats) -> Floats:
    """A number or a function of points, at (n, d) `points`, with the shape that the term `name` has."""
    count, dim = points.shape
    if isinstance(given, ufl.core.expr.Expr) or not (callable(given) or name in TERMS or np.ndim(given) == 0):
        # An array would be in an order of nodes that the user does not know.
        raise InputError(
            f"{name} must be a number or a function of (n, d) points, but is a {type(given).__name__}."
        )
    if count == 0:
        return np.zeros((0, *shape_of(name, dim)))
    if count == dim:  # A row for each of d points would look like one vector or tensor for all.
        return values_at(name, given, np.vstack([points, points[:1]]))[:count]
    values = as_floats(given(points.copy()) if callable(given) else given, name)
    if values.shape in ((), shape_of(name, dim)):
        values = np.broadcast_to(values, (count, *values.shape))
    if len(values) != count:
        raise InputError(
            f"{name} was called with points of shape {points.shape} and returned shape {values.shape}. "
            "It must return one row for each point: the coordinates are p[:, 0], p[:, 1], ..."
        )
    return _checked_values(name, values, dim, points)


def values_at_dofs(name: str, given: Any, basis: Basis) -> Floats:
    """A number, a function of points or a DOLFINx function on the same mesh, at this rank's dofs. Collective."""
    size = basis.dofs.size
    if (
        isinstance(given, fem.Function)
        and given.function_space.mesh is basis.domain.mesh
        and not given.ufl_shape
    ):
        copy = basis.functions.function()
        copy.interpolate(given)
        with together(basis.domain.comm):
            return _checked_values(name, copy.x.array[:size], basis.domain.dim, basis.points)
    with together(basis.domain.comm):
        return values_on_mesh(name, given, basis.points[:size], basis.geography)


def _checked_values(name: str, values: Floats, dim: int, points: Floats | None) -> Floats:
    """Values (n, ...) in the term's full shape, once they are known to be finite and well posed."""

    def refuse(bad: Any, problem: str) -> None:
        if bad.any():
            row = int(np.argmax(bad))
            where = "" if points is None else f" at {place(points[row])}"
            raise InputError(f"{name} {problem}, but is {values[row].tolist()}{where}.")

    shape = (dim,) if name == _ALONG and values.shape[1:] == (dim,) else shape_of(name, dim)
    if values.shape[1:] == (1,):
        values = values[:, 0]
    refuse(~np.isfinite(values).all(axis=tuple(range(1, values.ndim))), "must be finite")
    if name == "diffusion" and values.shape[1:] in ((), (dim,)):
        values = values.reshape(len(values), -1, 1) * np.eye(dim)
    if values.shape[1:] != shape:
        expected = f"of shape {shape}" if shape else "a number"
        raise InputError(
            f"{name} must be {expected} at each point, but has shape "
            f"{values.shape[1:]}. For values that vary in space, pass a function, Gridded or Scattered."
        )
    if name == "diffusion":
        skew = np.abs(values - values.transpose(0, 2, 1)).max(axis=(1, 2))
        refuse(skew > 1e-6 * np.abs(values).max(axis=(1, 2)), "must be symmetric")
        minors = [np.linalg.det(values[:, :size, :size]) for size in range(1, dim + 1)]
        refuse(np.min(minors, axis=0) <= 0, "must be positive definite")
    return values


def _fill(result: fem.Function, name: str, basis: Basis, function: Callable[[Floats], Any]) -> None:
    """Sample inside the cells, not at the nodes, so that a jump between cells stays sharp."""
    mesh = basis.domain.mesh
    dim = basis.domain.dim
    shape = shape_of(name, term_dim(basis.domain))
    reference = basix.make_quadrature(mesh.basix_cell(), _degree(name, basis))[0]
    weights = np.column_stack([1 - reference.sum(axis=1), reference])
    slots = result.x.array.reshape(-1, *shape)
    cells = owned_cells(mesh)
    label = _ALONG if name == "transport" and basis.domain.cell_dim == 1 else name
    with together(mesh.comm):
        for start in range(0, len(cells), _CELLS_AT_ONCE):
            corners = mesh.geometry.x[cells[start : start + _CELLS_AT_ONCE], :dim]
            dofs = result.function_space.dofmap.list[start : start + len(corners)]
            points = (weights @ corners).reshape(-1, dim)
            values = values_on_mesh(label, function, points, basis.geography)
            if label == _ALONG and values.ndim == 1:
                steps = np.repeat(corners[:, 1] - corners[:, 0], len(weights), axis=0)
                values = values[:, None] * steps / np.linalg.norm(steps, axis=1, keepdims=True)
            slots[dofs.ravel()] = values


def checked_expression(name: str, expression: Any, basis: Basis) -> Any:
    """A UFL expression on the right mesh, in the full shape of the term `name`."""
    dim = term_dim(basis.domain)
    own = basis.domain.mesh.ufl_domain()
    if any(mesh is not own for mesh in ufl.domain.extract_domains(expression)):
        raise InputError(f"{name} is defined on another mesh. Build it on domain.mesh.")
    if name == "diffusion" and expression.ufl_shape == ():
        expression = expression * ufl.Identity(dim)
    if name == "transport" and expression.ufl_shape == () and basis.domain.cell_dim == 1:
        expression = expression * _tangent(basis.domain)
    if expression.ufl_shape != shape_of(name, dim):
        raise InputError(f"{name} must have shape {shape_of(name, dim)}, but has {expression.ufl_shape}.")
    return expression
