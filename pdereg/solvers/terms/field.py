"""A field under a PDE, as a penalised term."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import coo_array, csr_array, kron

from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.base.errors import InputError
from pdereg.base.parallel import anywhere, total
from pdereg.base.rows import Rows
from pdereg.physics.assembly import moves_constants
from pdereg.physics.cell_noise import CellNoise
from pdereg.physics.penalty import Penalty
from pdereg.physics.terms import values_at_dofs
from pdereg.physics.time_bases import TIME_WEIGHT, TimeBasis
from pdereg.smoother import Solution, Theta, Tunable, starting_theta
from pdereg.solvers.identifiability import require_identifiable
from pdereg.solvers.matrix import Matrix, require_indexable, sparse_product
from pdereg.solvers.operators import Operators
from pdereg.solvers.parts import connected_parts
from pdereg.solvers.rates import Rates
from pdereg.solvers.terms.term import Change, Entries, PenalisedTerm
from pdereg.solvers.ties import Ties

_MOST_KEPT = 300_000  # dofs, up to which the derivatives' matrices are kept while θ stays


class FieldTerm(PenalisedTerm):
    """Coefficients are ordered by node and then by time.

    Attributes:
        unseen: For this rank's dofs in space, whether they lie on a part of the domain that has no data.
        free_parts: (dofs, p) the indicators of the parts on which constants are free.
        ties: The islands that take their values from other land.
        transfer: For a field on a coarser mesh, its basis at the dofs of the model's first domain.
    """

    def __init__(
        self,
        name: str,
        penalty: Penalty,
        time: TimeBasis,
        psi: csr_array,
        *,
        curved: bool = False,
        by: Floats | None = None,
        transfer: Matrix | None = None,
        settled: Theta | None = None,
    ) -> None:
        """`psi` is in the basis of the first domain. The field multiplies the covariate `by` (n,), if given.

        A θ that is `settled` spares it all that only a search needs.
        """
        require_indexable(2 * penalty.basis.dofs.count * time.size, "unknowns")
        self.name = name
        self.is_summed = by is None
        self.transfer = transfer
        self.operators = operators = Operators(penalty, time, is_searched=settled is None)
        self.coefficients = Rows(operators.dofs.comm, operators.dofs.size * time.size)
        self.lumped = operators.spread(operators.lumped)
        self.lumped_norm = operators.spread(operators.lumped * operators.heft)
        self.has_roughness = operators.has_curvature or operators.has_tension
        self._noise = CellNoise(penalty)
        self._known_changes: tuple[Theta | None, dict[str, list[Change]]] = (None, {})
        operators.set(starting_theta(penalty.tunables) | (settled or {}))
        reactive = (
            require_identifiable(operators) if settled is None else moves_constants(operators.stiffness_rows)
        )
        self.tunables = [*penalty.tunables, *self._time_weights(psi.shape[0])]

        labels, count = connected_parts(operators.dofs, penalty.mass)

        def on_part(flagged: Booleans) -> Booleans:
            return total(operators.dofs.comm, np.bincount(labels[flagged], minlength=count)) > 0

        is_free = ~on_part(reactive | penalty.boundary.fixed) & bool(time.free.size)
        psi = self._on_own_mesh(psi)
        self.ties = Ties(operators.dofs, labels, is_free, psi, steps=time.size, curved=curved)
        self.psi = self.ties.observed(psi)
        if by is not None:
            self.psi = csr_array(self.psi.multiply(by[:, None]))
        reached = np.unique_counts(self.psi.indices[self.psi.data != 0] // time.size).values
        seen = on_part(operators.dofs.send(reached)[0])
        self.unseen = ~seen[labels] & ~self.ties.dofs
        self.unseen_parts = int(np.sum(~seen)) - self.ties.count
        self._fix(penalty.boundary.fixed | ~seen[labels])
        parts = csr_array((np.ones(len(labels)), (np.arange(len(labels)), labels)), (len(labels), count))
        self.free_parts = parts[:, np.flatnonzero(seen & is_free)]
        self.free = csr_array(kron(self.free_parts, csr_array(time.free)))

    def observed(self, psi: csr_array) -> csr_array:
        """Rows in the basis of the first domain, in the coefficients that are solved for."""
        return self.ties.observed(self._on_own_mesh(psi))

    def set(self, theta: Theta) -> None:
        self.operators.set(theta)

    @property
    def source(self) -> Floats:
        return self.operators.load

    def apply(self, block: Floats, transposed: bool = False) -> Floats:
        return self.operators.apply(block, transposed)

    def apply_mass(self, block: Floats) -> Floats:
        return self.operators.apply_mass(block)

    def apply_roughness(self, block: Floats, has_level: bool = False) -> Floats:
        operators = self.operators
        product = np.zeros_like(block)
        if operators.has_curvature:
            product += operators.apply_curvature(self._less_mean_in_time(block) if has_level else block)
        if operators.has_tension:
            product += operators.apply_tension(self._less_mean_in_space(block) if has_level else block)
        return product

    def sizes(self) -> tuple[Floats, Floats]:
        operators = self.operators
        in_space = operators.spread(operators.row_sizes)
        curvature = np.outer(operators.roughness_mass, np.diag(operators.roughness)).reshape(-1, 1)
        return in_space + self.lumped * operators.drift.max(), curvature + operators.tension * in_space

    def entries(self) -> Iterator[Entries]:
        operators = self.operators
        time = operators.time
        mass = operators.penalty.mass
        in_space = self._kron("operator", operators.stiffness_rows, time.gram)
        if operators.steps is not None:
            in_space = in_space._replace(values=(operators.steps.operators * np.diag(time.gram)).ravel())
        yield in_space
        yield self._kron("mass", operators.norm.rows, time.gram)
        if operators.has_drift:
            yield self._kron("operator", mass, operators.drift)
        if operators.has_curvature:
            dofs = operators.dofs
            identity = csr_array((np.ones(dofs.size), dofs.indices, np.arange(dofs.size + 1)), mass.shape)
            yield self._kron("roughness", identity if time.on_coefficients else mass, operators.roughness)
        if operators.has_tension:
            yield self._kron("roughness", operators.energy_rows, operators.tension * time.gram)

    def changes(self, tunable: Tunable) -> Iterator[Change]:
        operators = self.operators
        if tunable.name == TIME_WEIGHT:
            if operators.has_drift:
                yield Change(partial(operators.kron, operators.mass, operators.drift))
            else:
                yield Change(roughness=lambda f: operators.apply_curvature(self._less_mean_in_time(f)))
        elif tunable.name == operators.penalty.tension_name:
            yield Change(roughness=lambda f: operators.apply_tension(self._less_mean_in_space(f)))
        elif operators.dofs.count > _MOST_KEPT or tunable.role == "field":
            yield from self._assembled_changes(tunable)
        else:
            if self._known_changes[0] is not operators.theta:
                self._known_changes = (operators.theta, {})
            known = self._known_changes[1]
            if tunable.name not in known:
                known[tunable.name] = list(self._assembled_changes(tunable))
            yield from known[tunable.name]

    def field_slopes(self, left: Solution, right: Solution, rows: slice, lam: float) -> dict[str, Floats]:
        operators = self.operators
        assert operators.theta is not None

        def by_time(block: Floats, weighted: bool = False) -> Floats:
            block = operators.kron(None, operators.time.gram, block) if weighted else block
            return block.reshape(operators.dofs.size, operators.time.size * block.shape[1])

        sides = [(left, right, 2.0)] if left is right else [(left, right, 1.0), (right, left, 1.0)]
        pairs = [(share * np.sqrt(lam) * one.g[rows], other.f[rows], False) for one, other, share in sides]
        if operators.has_tension:
            pairs.append(
                (lam * operators.tension * left.f[rows], self._less_mean_in_space(right.f[rows]), True)
            )
        slopes: dict[str, Floats] = {}
        for term, (tests, trials, of_energy) in itertools.product(operators.penalty.varying, pairs):
            found = operators.penalty.slopes(
                operators.theta, term, by_time(tests), by_time(trials, True), of_energy
            )
            slopes |= {name: slopes.get(name, 0.0) + slope for name, slope in found.items()}
        return slopes

    def noise(self, seed: int, draws: Integers) -> tuple[Floats, Floats]:
        operators = self.operators
        time = operators.time
        columns = (np.arange(time.size)[:, None] + time.size * draws).ravel()
        suffix = operators.penalty.position.suffix

        def coloured(in_space: Floats, covariance: Floats) -> Floats:
            values, vectors = operators.dofs.eigh(covariance)
            root = vectors * np.sqrt(np.where(values > 1e-14 * values.max(), values, 0.0)) @ vectors.T
            return operators.kron(None, root, in_space.reshape(self.coefficients.size, len(draws)))

        misfit = coloured(self._noise.of_misfit(seed, f"misfit{suffix}", columns), time.gram)
        rough = np.zeros_like(misfit)
        if operators.has_curvature:
            draw = self._noise.independent if time.on_coefficients else self._noise.white
            rough += coloured(draw(seed, f"curvature{suffix}", columns), operators.roughness)
        if operators.has_tension:
            assert operators.theta is not None
            stretch = self._noise.of_energy(operators.theta, seed, f"tension{suffix}", columns)
            rough += np.sqrt(operators.tension) * coloured(stretch, time.gram)
        return self.ties.without_islands(rough), misfit

    def forget(self) -> None:
        self._noise.forget()
        self.operators.forget()
        self._known_changes = (None, {})

    def shares(self, psi: csr_array) -> csr_array:
        sizes = np.abs(psi.data)
        spread = abs(psi).sum(axis=1)
        scales = psi.sum(axis=1) ** 2 / np.where(spread > 0, spread, 1.0)
        return csr_array((sizes * np.repeat(scales, np.diff(psi.indptr)), psi.indices, psi.indptr), psi.shape)

    def density(self, counts: Floats, lam: float) -> float:
        """ϱ̄: the weight of the data for each unit of space and time."""
        operators = self.operators
        return self.coefficients.sum(counts) / (operators.domain.measure * operators.time.gram.sum())

    def parameters(self, theta: Theta) -> dict[str, Any]:
        return self.operators.penalty.parameters(theta)

    def extended(self, f: Floats) -> Floats:
        return self.ties.extended(f)

    def gathered(self, load: Floats) -> Floats:
        return self.ties.gathered(load)

    def published(self, f: Floats) -> Floats:
        return f if self.transfer is None else self.transfer @ f

    def received(self, load: Floats) -> Floats:
        return load if self.transfer is None else self.transfer.transposed(load)

    def _on_own_mesh(self, psi: csr_array) -> csr_array:
        if self.transfer is None:
            return psi
        fine = Matrix(self.coefficients.comm, psi, self.transfer.rows.shape[0])
        return sparse_product(PETSc.Mat.matMult, fine, self.transfer).rows

    def _time_weights(self, own_rows: int) -> list[Tunable]:
        operators = self.operators
        dimension = operators.domain.cell_dim
        typical_modes = total(operators.dofs.comm, own_rows) ** (dimension / (dimension + 5))
        node_measure = operators.domain.measure / operators.dofs.count
        return operators.time.weights(Rates(operators).at(typical_modes), node_measure)

    def _assembled_changes(self, tunable: Tunable) -> Iterator[Change]:
        operators = self.operators
        assert operators.theta is not None
        entries: Any = range(len(tunable.start)) if tunable.directions is None else tunable.directions
        for entry in entries:
            assembled = operators.assembler.differentiate(operators.theta, tunable.name, entry)
            roughness = (
                partial(self._stretched, operators.matrices(assembled)[1]) if operators.has_tension else None
            )
            yield Change(operators.product_with(assembled), operators.load_of(assembled), roughness)

    def _stretched(self, energy: Matrix, f: Floats) -> Floats:
        operators = self.operators
        return operators.tension * operators.kron(energy, operators.time.gram, self._less_mean_in_space(f))

    def _fix(self, fixed: Booleans) -> None:
        """Mark the given entries of f, and make a field that has their values."""
        operators = self.operators
        time = operators.time
        boundary = operators.penalty.boundary
        # The mean value inside keeps a large offset of the boundary data out of the right-hand side.
        values = operators.penalty.boundary_values
        mean = operators.dofs.sum(values) / max(operators.dofs.sum(boundary.fixed), 1)
        lift = np.where(boundary.fixed[:, None], values, mean) * np.ones(time.size)
        flags = np.repeat(fixed[:, None], time.size, axis=1)
        if time.initial is not None:
            initial = values_at_dofs("initial", time.initial, operators.penalty.basis)[:, None]
            lift[:, :1] = initial
            lift[~fixed] = initial[~fixed]
            flags[:, 0] = True
        self.lift = lift.reshape(-1, 1)
        self.fixed = flags.ravel()
        if anywhere(operators.dofs.comm, ~flags):
            return
        if not self.is_summed:
            raise InputError(f"The covariate of {self.name} is 0 in every fitted row. Drop the term.")
        raise InputError(
            "The Dirichlet conditions fix every node, so nothing is left to fit. Refine the mesh."
        )

    def _less_mean_in_time(self, f: Floats) -> Floats:
        """Tied islands have no penalty, so they are taken out too."""
        split = self.ties.without_islands(f).reshape(
            self.operators.dofs.size, self.operators.time.size, f.shape[1]
        )
        return (split - split.mean(axis=1, keepdims=True)).reshape(f.shape)

    def _less_mean_in_space(self, f: Floats) -> Floats:
        """The means of the parts on which constants are free, and tied islands."""
        dofs = self.operators.dofs
        wide = self.ties.without_islands(f).reshape(dofs.size, self.operators.time.size * f.shape[1])
        sums = total(dofs.comm, self.free_parts.T @ np.column_stack([np.ones(dofs.size), wide]))
        return (wide - self.free_parts @ (sums[:, 1:] / sums[:, :1])).reshape(f.shape)

    def _kron(self, matrix: str, space: csr_array, time: Floats) -> Entries:
        steps = len(time)
        band = coo_array(time)
        nodes = np.repeat(self.operators.dofs.indices, np.diff(space.indptr))
        rows = (nodes[:, None] * steps + band.row).ravel()
        columns = (space.indices[:, None].astype(np.int64) * steps + band.col).ravel()
        return Entries(matrix, rows, columns, np.outer(space.data, band.data).ravel())
