"""The diffusion and the transport of a fit on a plane or the globe, on a lattice of points."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from pdereg.base.arrays import Floats, Integers
from pdereg.base.parallel import from_root, total
from pdereg.geometry.basis import Basis
from pdereg.geometry.distribution import owned_cells
from pdereg.geometry.map_outline import outline_of
from pdereg.geometry.meshed import MeshedDomain, map_cells
from pdereg.geometry.simplices import measures
from pdereg.geometry.sphere import on_sphere
from pdereg.physics.changing import changes_in_time
from pdereg.physics.learnt import LearntTerm
from pdereg.physics.pde import Unknown
from pdereg.physics.terms import parameters_in, shape_of, values_at, values_on_mesh
from pdereg.plotting.world import around_middle, middle_of
from pdereg.results.result import Result
from pdereg.tables.rasters.raster import is_raster

_LEAST_RATIO = 1.02  # rounder ellipses say nothing
_WORLD = np.array([[-180.0, -72.0], [180.0, 72.0]])


@dataclass(frozen=True, eq=False)
class Glyphs:
    """K (n, 2, 2) and b (n, 2) at `points` that are `spacing` apart; None if isotropic, zero or not known."""

    points: Floats
    spacing: float
    diffusion: Floats | None
    transport: Floats | None


def glyphs_of(result: Result, count: int) -> Glyphs:
    """A fit's terms at about `count` points. Collective."""
    return glyphs_on(result.field.basis, count, partial(_term, result))


def glyphs_on(basis: Basis, count: int, term: Callable[[str, Floats, Integers], Floats | None]) -> Glyphs:
    """`term` gives the diffusion or the transport, by name, at points of the mesh and their cells. Collective."""
    domain = basis.domain
    geography = basis.geography
    outline = outline_of(domain)
    lower, upper = _WORLD if geography.is_globe else outline.bounds
    area = np.prod(upper - lower) / 3 if geography.is_globe else _map_area(domain)
    spacing = max(float(np.sqrt(area / count)), float(np.max(upper - lower)) / 30)
    counts = np.maximum(np.round((upper - lower) / spacing), 1)
    axes = [
        middle + spacing * (np.arange(n) - (n - 1) / 2)
        for middle, n in zip((lower + upper) / 2, counts, strict=True)
    ]
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)

    def on_mesh(places: Floats) -> Floats:
        return on_sphere(places) if geography.is_globe else places

    location = domain.locator.locate(on_mesh(points))
    corners = points[:, None] + 0.2 * spacing * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    corners = corners.reshape(-1, 2)
    found = location.found & outline.contains(points)
    corners_found = domain.locator.locate(on_mesh(corners)).found & outline.contains(corners)
    clear = found & corners_found.reshape(-1, 4).all(axis=1)
    # Glyphs stay off the border, unless the domain is too narrow for that.
    shown = clear if 2 * clear.sum() > found.sum() else found
    points = points[shown]
    cells = location.cells[shown]
    diffusion, transport = (term(name, on_mesh(points), cells) for name in ("diffusion", "transport"))
    if diffusion is not None:
        least, most = np.linalg.eigvalsh(diffusion).T
        diffusion = diffusion if (most > _LEAST_RATIO * least).any() else None
    if geography.is_globe:
        points = around_middle(points, middle_of(domain))
    return Glyphs(points, spacing, diffusion, transport if np.any(transport) else None)


def _map_area(domain: MeshedDomain) -> float:
    areas = measures(domain.mesh.geometry.x[:, :2], owned_cells(domain.mesh))
    return total(domain.comm, areas[map_cells(domain)].sum())


def _term(result: Result, name: str, points: Floats, cells: Integers) -> Floats | None:
    given = getattr(result.pde, name, None)
    estimate = result.parameters.get(name, 1.0)
    factor = 1.0
    if isinstance(estimate, LearntTerm):
        learnt = estimate.on_mesh(points)
        if learnt.ndim > 1:
            return learnt
        estimate = learnt.reshape(-1, *[1] * len(shape_of(name, 2)))
    elif np.ndim(estimate) > 0:
        given = estimate
    if isinstance(given, Unknown):
        given, factor = given.times, estimate
    if changes_in_time(given):
        return None
    if isinstance(given, ufl.core.expr.Expr):
        values = _in_cells(result, given, cells)
        return None if values is None else factor * values
    if is_raster(given) or callable(given):
        geography = result.field.basis.geography
        return factor * from_root(result.domain.comm, lambda: values_on_mesh(name, given, points, geography))
    if given is None or np.ndim(given) == 0:
        return None
    constant = values_at(name, lambda _: [given], np.zeros((1, 2)))
    return factor * np.repeat(constant, len(points), axis=0)


def _in_cells(result: Result, expression: Any, cells: Integers) -> Floats | None:
    """A UFL vector or tensor at the centres of `cells`, with its parameters at their estimates."""
    coefficients = ufl.algorithms.extract_coefficients(expression)
    if not expression.ufl_shape or any(part.ufl_element().is_quadrature for part in coefficients):
        return None
    mesh = result.domain.mesh
    # The parameters themselves hold whatever the latest search left in them.
    estimates = {
        parameter: fem.Constant(mesh, np.float64(result.parameters[parameter.name]))
        for parameter in parameters_in(expression)
    }
    compiled = fem.Expression(ufl.replace(expression, estimates), np.full((1, 2), 1 / 3), comm=mesh.comm)

    def evaluate(local: Integers) -> Floats:
        values = compiled.eval(mesh, local.astype(np.int32)) if len(local) else np.zeros(0)
        return values.reshape(len(local), *expression.ufl_shape)

    return result.domain.locator.cells.fetch(evaluate, cells)
