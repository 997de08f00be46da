"""Coordinates θ for the unknown terms: free of units, of periodicity and of singular points."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from dolfinx import fem
from scipy.linalg import expm, expm_frechet, helmert, null_space

from pdereg.base.arrays import Floats
from pdereg.geometry.aspect import aspect_tensor
from pdereg.geometry.basis import Basis
from pdereg.geometry.meshed import MeshedDomain, cell_kind, term_dim
from pdereg.geometry.proportions import THIN
from pdereg.physics.boundary import Boundary
from pdereg.physics.learnt import Chart
from pdereg.physics.pde import PDE, TERMS, Parameter, Unknown
from pdereg.physics.terms import Term, make_term, measure_of, shape_of
from pdereg.physics.varying import VaryingUnknown
from pdereg.smoother import Tunable

_WAVES = 10.0  # terms are compared at this wavenumber times the domain's length: a feature of its own size
_ORDERS = {"diffusion": 2, "transport": 1, "reaction": 0}
_MOST_RATIO = 100.0
_MOST_THIN_RATIO = 1e6
_PLAIN_BOUND = np.log(_MOST_RATIO) / np.sqrt(2)
_FACTOR_RANGE = np.log(1e4)
_MOST_CELL_PECLET = 10.0  # beyond it, oscillations from node to node go all but unpenalised


@dataclass(frozen=True, eq=False)
class Binding:
    """Ties a `Tunable` to a UFL constant, which is `value(θ)`. `slope(θ, k)` is its derivative in θₖ.

    `coordinates` is the inverse of `value`. The `chart` is `value` for many θ at once, if the term may vary in space.
    """

    tunable: Tunable
    constant: fem.Constant
    value: Callable[[Floats], Any]
    slope: Callable[[Floats, int], Any]
    coordinates: Callable[[Any], Floats]
    chart: Chart | None = None


@dataclass(frozen=True, eq=False)
class _Wave:
    """The feature on which terms are compared: its wavenumber, and a stretch (d, d) that gives its shape."""

    number: float
    stretch: Floats

    @classmethod
    def on(cls, basis: Basis, diffusion: Term) -> "_Wave":
        """On a domain that is not roundish, it is the wave that leaves as many degrees of freedom. Collective."""
        domain = basis.domain
        on_cube = cls(_WAVES / domain.measure ** (1 / domain.cell_dim), np.eye(term_dim(domain)))
        if domain.proportions.is_roundish:
            return on_cube
        mean = diffusion.averager(basis)()
        if np.linalg.eigvalsh(mean)[0] <= 0:
            return on_cube
        shape = mean / diffusion.size(basis)
        modes = _WAVES**domain.cell_dim / cell_kind(domain).weyl
        return cls(np.sqrt(domain.proportions.rate(modes, shape)), _root_of(shape))


def _root_of(tensor: Floats) -> Floats:
    values, vectors = np.linalg.eigh(tensor)
    return vectors * np.sqrt(values) @ vectors.T


def _stretches(aspect: Floats | None, dim: int) -> tuple[Floats, Floats, Floats]:
    """R (d, d) with RRᵀ = `aspect`, orthonormal rows (d − 1, d) that sum to 0, and the bound (d − 1,) of each.

    Each row stretches some of the domain's axes against others. One that sets thin axes against long ones can
    undo the aspect, or pass a ratio of 10⁶. Wide bounds on the rest would only let a search wander.
    """
    if aspect is None:
        return np.eye(dim), null_space(np.ones((1, dim))).T, np.full(dim - 1, _PLAIN_BOUND)
    values, vectors = np.linalg.eigh(aspect)
    gaps = values[1:] / values[:-1]
    # Helmert's last row sets the last axis against the others, so that must be the odd one.
    order = np.arange(dim) if gaps[-1] >= gaps[0] else np.arange(dim)[::-1]
    ratios = np.append(np.sort(gaps)[:-1], gaps.prod())
    farthest = np.clip(ratios, _MOST_THIN_RATIO / ratios, _MOST_THIN_RATIO)
    wide = np.log(_MOST_RATIO * farthest) / np.ptp(helmert(dim), axis=1)
    bounds = np.where(ratios > THIN**2, wide, _PLAIN_BOUND)
    return (vectors * np.sqrt(values))[:, order], helmert(dim), bounds


def _bind_tensor(constant: fem.Constant, domain: MeshedDomain) -> Binding:
    """K = R·exp(Σ θₖEₖ)·Rᵀ for an orthonormal basis E of the symmetric matrices of trace 0, so det K = 1.

    RRᵀ is the `aspect_tensor`, or else the identity. So θ describes K on the domain made round, where the
    slight dip that matters in a thin layer is an angle like any other.
    """
    dim = term_dim(domain)
    root, stretches, stretch_bounds = _stretches(aspect_tensor(domain), dim)
    unit = np.eye(dim)
    mixed = [np.outer(unit[i], unit[j]) for i in range(dim) for j in range(i)]
    diagonal = [np.diag(row) for row in stretches]
    axes = np.array(diagonal + [(part + part.T) / np.sqrt(2) for part in mixed])
    bound = np.append(stretch_bounds, np.full(len(mixed), _PLAIN_BOUND))

    def slope(theta: Floats, k: int) -> Floats:
        return root @ expm_frechet(np.tensordot(theta, axes, 1), axes[k], compute_expm=False) @ root.T

    def value(theta: Floats) -> Floats:
        tensor = root @ expm(np.tensordot(theta, axes, 1)) @ root.T
        return (tensor + tensor.T) / 2

    def coordinates(tensor: Floats) -> Floats:
        values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, tensor).T))
        return np.tensordot(axes, vectors * np.log(values) @ vectors.T)

    def stiffening(theta: Floats, modes: float) -> float:
        """A K that leaves the domain thin has more slow waves than one that makes it round."""
        rate = domain.proportions.rate
        return (rate(modes, value(theta)) / rate(modes, root @ root.T)) ** 2

    tunable = Tunable(
        name="diffusion",
        role="shape",
        start=np.zeros(len(axes)),
        lower=-bound,
        upper=bound,
        stiffening=None if domain.proportions.is_roundish else stiffening,
    )
    with_size = np.concatenate([axes, unit[None] / np.sqrt(dim)])
    chart = Chart("tensor", root, np.append(bound, _FACTOR_RANGE / 2), with_size)
    return Binding(tunable, constant, value, slope, coordinates, chart)


def _bind_vector(constant: fem.Constant, basis: Basis, unit: Floats) -> Binding:
    """b = unit·sinh|θ|·θ/|θ|: linear near 0, where b has no direction, and logarithmic in large speeds.

    `unit` is (d, d). The speed stops rising at the most that the mesh can carry, so that the bound does not
    turn b.
    """
    dim = term_dim(basis.domain)
    cell_dim = basis.domain.cell_dim
    most = float(np.arcsinh(2 * _MOST_CELL_PECLET * basis.dofs.count ** (1 / cell_dim) / _WAVES))

    def polar(theta: Floats) -> tuple[float, float]:
        length = max(float(np.linalg.norm(theta)), 1e-8)
        return length, float(np.sinh(min(length, most)))

    def value(theta: Floats) -> Floats:
        length, speed = polar(theta)
        return unit @ (speed / length * theta)

    def slope(theta: Floats, k: int) -> Floats:
        length, speed = polar(theta)
        along = (np.cosh(length) if length < most else 0.0) - speed / length
        return unit @ (speed / length * np.eye(dim)[k] + along * theta * theta[k] / length**2)

    def coordinates(vector: Floats) -> Floats:
        scaled = np.linalg.solve(unit, vector)
        speed = max(float(np.linalg.norm(scaled)), 1e-8)
        return np.arcsinh(speed) / speed * scaled

    def stiffening(theta: Floats, modes: float) -> float:
        """From the volume of the wavenumbers that pass, which narrows along b and widens across it."""
        peclet = polar(theta)[1] * _WAVES / cell_kind(basis.domain).cutoff(modes)
        return float((1 + peclet**2 / 2) ** (2 / (cell_dim + 1)))

    bound = np.full(dim, most)
    tunable = Tunable(
        name="transport",
        role="shape",
        start=np.zeros(dim),
        lower=-bound,
        upper=bound,
        stiffening=stiffening,
        is_vector=True,
    )
    return Binding(tunable, constant, value, slope, coordinates, Chart("vector", unit, bound))


def _size(name: str, lower: float, upper: float) -> Tunable:
    return Tunable(
        name=name, role="size", start=np.zeros(1), lower=np.array([lower]), upper=np.array([upper])
    )


def _bind_positive(tunable: Tunable, constant: fem.Constant, start: float) -> Binding:
    """The value start·exp θ, which is also its slope."""

    def value(theta: Floats) -> float:
        return start * float(np.exp(theta[0]))

    def coordinates(factor: float) -> Floats:
        return np.log([max(factor / start, np.finfo(float).tiny)])

    chart = Chart("factor", np.array(start), np.maximum(-tunable.lower, tunable.upper))
    return Binding(
        replace(tunable, power=1.0), constant, value, lambda theta, _: value(theta), coordinates, chart
    )


def bind_parameter(parameter: Parameter) -> Binding:
    """Logarithmic between positive bounds, and linear otherwise."""
    start = parameter.start
    lower, upper = parameter.bounds
    if lower > 0:
        tunable = _size(parameter.name, np.log(lower / start), np.log(upper / start))
        return _bind_positive(tunable, parameter, start)
    unit = (upper - lower) / 8
    tunable = _size(parameter.name, (lower - start) / unit, (upper - start) / unit)
    return Binding(
        tunable,
        parameter,
        lambda theta: start + unit * theta[0],
        lambda theta, _: unit,
        lambda value: np.array([(value - start) / unit]),
    )


def bind_tension(constant: fem.Constant, basis: Basis, diffusion: Term) -> Binding:
    """It starts on a par with the diffusion, and may grow until it rules down to the cells. Collective."""
    start = diffusion.size(basis) * _Wave.on(basis, diffusion).number ** 2
    return _bind_positive(_size("tension", -_FACTOR_RANGE, np.log(100) + _reach(basis)), constant, start)


def _reach(basis: Basis) -> float:
    """How far a rate may rise from its start, as a logarithm: on a fine mesh, to about that of the cells."""
    return max(_FACTOR_RANGE, np.log(basis.dofs.count) * 2 / basis.domain.cell_dim)


def make_terms(
    pde: PDE, basis: Basis, boundary: Boundary, time_rate: float, reaction_share: float
) -> tuple[dict[str, Term], list[Binding | VaryingUnknown]]:
    """The PDE's terms in UFL, and what stands for each `Unknown` in the order K, b, c. Collective.

    An unknown reaction starts at `reaction_share` of the other terms.
    """
    domain = basis.domain
    given = {name: getattr(pde, name) for name in TERMS}
    unknown = {name: term for name, term in given.items() if isinstance(term, Unknown)}
    if domain.cell_dim == 1 and "transport" in unknown and unknown["transport"].times is None:
        unknown["transport"] = replace(unknown["transport"], times=1.0)  # the segments give its direction
    placeholders: dict[str, Any] = {"diffusion": 1.0, "transport": 0.0, "reaction": 1.0}
    if "diffusion" in unknown and (aspect := aspect_tensor(domain)) is not None:
        placeholders["diffusion"] = aspect
    for name, term in unknown.items():
        given[name] = placeholders[name] if term.times is None else term.times
    terms = {name: make_term(name, term, basis) for name, term in given.items()}
    if not unknown:
        return terms, []

    # Each term's share of L on a wave: κk², |b|k and c. Unknowns start on a par with the known terms.
    wave = _Wave.on(basis, terms["diffusion"])
    rates = {name: terms[name].size(basis) * wave.number**order for name, order in _ORDERS.items()}
    anchors = [
        name for name in TERMS if name not in unknown and not (terms[name].is_zero or terms[name].parameters)
    ]
    known_rate = time_rate + sum(rates.get(name, 0.0) for name in anchors)
    rate = known_rate or rates["diffusion"]

    bindings: list[Binding | VaryingUnknown] = []

    def bind(binding: Binding, varying: bool | int) -> Any:
        """What stands for it in UFL."""
        if not varying:
            bindings.append(binding)
            return binding.constant
        assert binding.chart is not None
        count = varying if isinstance(varying, Integral) and not isinstance(varying, bool) else True
        bindings.append(
            field := VaryingUnknown(binding.tunable, binding.chart, binding.coordinates, basis, count)
        )
        return field.function

    for name, term in unknown.items():
        label = name
        varying = term.varying
        if varying and terms[name].constant is not None:
            terms[name] = replace(terms[name], dx=measure_of(name, basis))
        if term.times is None and shape_of(name, domain.dim):
            constant, dx = terms[name].expression, terms[name].dx
            if name == "transport":
                terms[name] = Term(
                    bind(_bind_vector(constant, basis, rate / wave.number * wave.stretch), varying), dx
                )
                continue
            terms[name] = Term(bind(_bind_tensor(constant, domain), varying), dx)
            varying = False
            # With nothing known to measure it against, the size of K is just λ.
            if not (time_rate or anchors or boundary.absorption or boundary.flux):
                continue
            label = "diffusion size"
        start = rate / (rates[name] or rate)
        upper = float(_FACTOR_RANGE)
        if name == "reaction":
            start *= reaction_share
            upper = _reach(basis)
        factor = fem.Constant(domain.mesh, np.float64(1.0))
        terms[name] = terms[name].times(
            bind(_bind_positive(_size(label, -_FACTOR_RANGE, upper), factor, start), varying)
        )
    return terms, bindings
