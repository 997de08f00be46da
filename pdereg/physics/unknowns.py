"""Coordinates θ for the unknown terms: free of units, of periodicity and of singular points."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from scipy.linalg import expm, expm_frechet, null_space

from pdereg.base.arrays import Floats
from pdereg.geometry.basis import Basis
from pdereg.geometry.meshed import cell_kind
from pdereg.physics.boundary import Boundary
from pdereg.physics.pde import PDE, TERMS, Parameter, Unknown
from pdereg.physics.terms import Term, make_term, shape_of

_WAVES = 10.0  # terms are compared at this wavenumber times the domain's length: a feature of its own size
_ORDERS = {"diffusion": 2, "transport": 1, "reaction": 0}
_MOST_RATIO = 100.0
_FACTOR_RANGE = np.log(1e4)
_MOST_CELL_PECLET = 10.0  # beyond it, oscillations from node to node go all but unpenalised


@dataclass(frozen=True, eq=False)
class Chart:
    """Sets a UFL constant from some coordinates; `slope(θ, k)` is the derivative of `value(θ)` in θₖ."""

    name: str
    is_shape: bool
    constant: fem.Constant
    value: Callable[[Floats], Any]
    slope: Callable[[Floats, int], Any]
    start: Floats
    lower: Floats
    upper: Floats
    stiffening: Callable[[Floats, float], float] | None = None
    has_sense: bool = False


def _tensor_chart(constant: fem.Constant, dim: int) -> Chart:
    """K = exp(Σ θₖEₖ) for an orthonormal basis E of the symmetric matrices of trace 0, so det K = 1."""
    unit = np.eye(dim)
    mixed = [np.outer(unit[i], unit[j]) for i in range(dim) for j in range(i)]
    diagonal = [np.diag(column) for column in null_space(np.ones((1, dim))).T]
    axes = np.array(diagonal + [(part + part.T) / np.sqrt(2) for part in mixed])
    bound = np.full(len(axes), np.log(_MOST_RATIO) / np.sqrt(2))

    def slope(theta: Floats, k: int) -> Floats:
        return expm_frechet(np.tensordot(theta, axes, 1), axes[k], compute_expm=False)

    def value(theta: Floats) -> Floats:
        tensor = expm(np.tensordot(theta, axes, 1))
        return (tensor + tensor.T) / 2

    return Chart("diffusion", True, constant, value, slope, 0 * bound, -bound, bound)


def _vector_chart(constant: fem.Constant, basis: Basis, unit: float) -> Chart:
    """b = unit·sinh|θ|·θ/|θ|: linear near 0, where b has no direction, and logarithmic in large speeds.

    The speed stops rising at the most that the mesh can carry, so that the bound does not turn b.
    """
    dim, cell_dim = basis.domain.dim, basis.domain.cell_dim
    most = float(np.arcsinh(2 * _MOST_CELL_PECLET * basis.dofs.count ** (1 / cell_dim) / _WAVES))

    def polar(theta: Floats) -> tuple[float, float]:
        length = max(float(np.linalg.norm(theta)), 1e-8)
        return length, float(np.sinh(min(length, most)))

    def value(theta: Floats) -> Floats:
        length, speed = polar(theta)
        return unit * speed / length * theta

    def slope(theta: Floats, k: int) -> Floats:
        length, speed = polar(theta)
        along = np.cosh(length) * (length < most) - speed / length
        return unit * (speed / length * np.eye(dim)[k] + along * theta * theta[k] / length**2)

    def stiffening(theta: Floats, modes: float) -> float:
        """From the volume of the wavenumbers that pass, which narrows along b and widens across it."""
        peclet = polar(theta)[1] * _WAVES / cell_kind(basis.domain).cutoff(modes)
        return float((1 + peclet**2 / 2) ** (2 / (cell_dim + 1)))

    bound = np.full(dim, most)
    return Chart(
        "transport", True, constant, value, slope, 0 * bound, -bound, bound, stiffening, has_sense=True
    )


def _positive_chart(name: str, constant: fem.Constant, start: float, lower: float, upper: float) -> Chart:
    """The value start·exp θ, with θ between `lower` and `upper`."""

    def value(theta: Floats, _: int = 0) -> float:
        return start * float(np.exp(theta[0]))

    return Chart(name, False, constant, value, value, np.zeros(1), np.array([lower]), np.array([upper]))


def parameter_chart(parameter: Parameter) -> Chart:
    """Logarithmic between positive bounds, and linear otherwise."""
    start, (lower, upper) = parameter.start, parameter.bounds
    if lower > 0:
        return _positive_chart(parameter.name, parameter, start, np.log(lower / start), np.log(upper / start))
    unit = (upper - lower) / 8
    ends = (np.array([[lower], [upper]]) - start) / unit
    return Chart(
        parameter.name, False, parameter, lambda t: start + unit * t[0], lambda t, k: unit, np.zeros(1), *ends
    )


def make_terms(
    pde: PDE, basis: Basis, boundary: Boundary, pace: float
) -> tuple[dict[str, Term], list[Chart]]:
    """The PDE's terms in UFL, and a chart for each `Unknown` in the order K, b, c. Collective."""
    domain = basis.domain
    given = {name: getattr(pde, name) for name in TERMS}
    unknown = {name: term for name, term in given.items() if isinstance(term, Unknown)}
    placeholders = {"diffusion": 1.0, "transport": 0.0, "reaction": 1.0}
    for name, term in unknown.items():
        given[name] = placeholders[name] if term.times is None else term.times
    terms = {name: make_term(name, term, basis) for name, term in given.items()}
    if not unknown:
        return terms, []

    # Each term's share of L on a wave: κk², |b|k and c. Unknowns start on a par with the known terms.
    wave = _WAVES / domain.measure ** (1 / domain.cell_dim)
    rates = {name: terms[name].size(basis) * wave**order for name, order in _ORDERS.items()}
    anchors = [
        name for name in TERMS if name not in unknown and not (terms[name].is_zero or terms[name].parameters)
    ]
    rate = pace + sum(rates.get(name, 0.0) for name in anchors) or rates["diffusion"]

    charts = []
    for name, term in unknown.items():
        whole, factor = term.times is None, fem.Constant(domain.mesh, np.float64(1.0))
        if whole and shape_of(name, domain.dim):
            constant = terms[name].expression
            terms[name] = Term(constant, terms[name].dx)
            if name == "transport":
                charts.append(_vector_chart(constant, basis, rate / wave))
                continue
            charts.append(_tensor_chart(constant, domain.dim))
            # With nothing known to measure it against, the size of K is just λ.
            if not (pace or anchors or boundary.absorption or boundary.flux):
                continue
        start = rate / (rates[name] or rate) / (10 if name == "reaction" else 1)
        label = "diffusion size" if whole and name == "diffusion" else name
        charts.append(_positive_chart(label, factor, start, -_FACTOR_RANGE, _FACTOR_RANGE))
        terms[name] = terms[name].times(factor)
    return terms, charts
