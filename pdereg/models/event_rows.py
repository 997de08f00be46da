"""A density's likelihood as that of counts, after Berman and Turner (1992). All of it is collective.

−Σ g(pᵢ) + n∫exp g is half a Poisson deviance, up to a constant. Each node of a rule for the integral is a row with
the count 0 and the node's weight. Each event is a row of next to no weight, whose count is as large in turn.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.base.parallel import total
from pdereg.base.rows import Rows, Sharing
from pdereg.geometry import cubature
from pdereg.inputs.observations import Observations
from pdereg.inputs.reading import Inputs
from pdereg.inputs.sites import Sites
from pdereg.inputs.time_quadrature import rule_in_time
from pdereg.solvers.matrix import Matrix
from pdereg.solvers.parts import connected_parts

_EXPOSURE = 1e-13  # of an event's row
_MOST_ENTRIES = 1_500_000  # of the basis at the nodes in the cells
_NODES_BETWEEN_KNOTS = 3


class EventRows:
    """The events and then the nodes, in equal shares for the ranks.

    Attributes:
        is_exact: Whether the nodes are those of a rule in the cells. Otherwise they are the mesh's own.
    """

    def __init__(self, events: Observations, pattern: csr_array | None) -> None:
        """With the `pattern` of the mass matrix, the parts of the domain that have no event are left out."""
        basis = self._basis = events.basis
        time = self._time = events.time
        domain = basis.domain
        width = basis.cell_dofs.shape[1]
        moments, lengths = self._moments, self._lengths = rule_in_time(time, _NODES_BETWEEN_KNOTS)
        self._extent = domain.measure * lengths.sum()
        in_time = 1 if time.is_steady else len(moments) * (time.degree + 1)
        entries = domain.num_cells * cubature.nodes_in_a_cell(basis) * width * in_time
        self.is_exact = basis.degree > 1 or entries <= _MOST_ENTRIES
        rule = cubature.in_cells(basis) if self.is_exact else cubature.at_nodes(basis)

        space = events.sites.space[events.kept]
        self.events = Rows(domain.comm, space.shape[0])
        first = self.events.count
        self._rows = Rows.evenly(domain.comm, first + total(domain.comm, len(rule.numbers)) * len(moments))
        node, step = np.divmod(np.arange(len(rule.numbers) * len(moments)), len(moments))
        times = (
            np.zeros(self.events.size) if events.inputs.times is None else events.inputs.times[events.kept]
        )
        own, *columns = self._rows.send(
            np.append(self.events.indices, first + rule.numbers[node] * len(moments) + step),
            np.vstack([np.asarray(events.inputs.where)[events.kept], rule.points[node]]),
            np.append(times, moments[step]),
            np.append(np.zeros(self.events.size), rule.weights[node] * lengths[step]),
            np.vstack([space.indices.reshape(-1, width), rule.dofs[node]]).astype(np.int64),
            np.vstack([space.data.reshape(-1, width), rule.values[node]]),
        )
        order = np.argsort(own)
        self._points, self._times, self._measures, dofs, values = (column[order] for column in columns)
        self._first_dof: Integers = dofs[:, 0].copy()
        self._is_event = self._rows.indices < first
        self._space = csr_array(
            (values.ravel(), dofs.ravel(), width * np.arange(len(dofs) + 1)), (len(dofs), basis.dofs.count)
        )
        self._space.eliminate_zeros()
        self._kept = (
            np.ones(len(dofs), dtype=bool) if pattern is None else self._in_parts_with_events(pattern)
        )

    def observations(self, weights: Floats) -> Observations:
        """Without covariates, for these `weights` of this rank's events."""
        size = self._rows.size
        times = None if self._time.is_steady else self._times
        y = self._is_event / _EXPOSURE
        return Observations(
            inputs=Inputs(Sharing(self._rows.comm, size, distributed=True), self._points, times=times, z=y),
            basis=self._basis,
            time=self._time,
            sites=Sites(self._space, np.ones(size), np.ones(size, dtype=bool)).during(self._time, times),
            y=y,
            covariates=np.zeros((size, 0)),
            weights=self.weights(weights),
            offset=np.full(size, np.log(self._extent)),
            kept=self._kept,
        )

    def weights(self, of_events: Floats) -> Floats:
        """Those of all rows."""
        weights = self._measures * self.events.sum(of_events) / self._extent
        weights[self._is_event] = _EXPOSURE * self.events.fetch(
            lambda own: of_events[own], self._rows.indices[self._is_event]
        )
        return weights

    def suit(self, log_density: Floats) -> float:
        """Give the mesh's nodes the weights with which the integral's gradient at this field (N, m) is exact.

        Returns the share of the mass that has moved.
        """
        basis = self._basis
        at_moments = log_density @ self._time.rows(self._moments).toarray().T
        masses = (
            np.column_stack([cubature.exp_moments(basis, column) for column in at_moments.T]) * self._lengths
        )
        is_node = ~self._is_event & self._kept
        step = (self._rows.indices[is_node] - self.events.count) % len(self._moments)
        both = np.stack([masses, np.exp(at_moments)], axis=2)
        at_all_steps = basis.dofs.fetch(lambda own: both[own], self._first_dof[is_node])
        mass, height = at_all_steps[np.arange(len(step)), step].T
        moved = self._rows.sum(np.abs(mass - self._measures[is_node] * height))
        is_felt = height * self._extent > 1e-12
        self._measures[np.flatnonzero(is_node)[is_felt]] = mass[is_felt] / height[is_felt]
        return float(moved)

    def _in_parts_with_events(self, pattern: csr_array) -> Booleans:
        dofs = self._basis.dofs
        labels, count = connected_parts(dofs, pattern)
        part = dofs.fetch(lambda own: labels[own], self._first_dof)
        return total(dofs.comm, np.bincount(part[self._is_event], minlength=count))[part] > 0


def with_covariates(observations: Observations, fields: Floats) -> Observations:
    """`fields` are their coefficients (N, m, q)."""
    if not fields.shape[2]:
        return observations
    columns = fields.reshape(len(fields) * fields.shape[1], fields.shape[2])
    psi = Matrix(observations.basis.domain.comm, observations.sites.psi, len(columns))
    return replace(observations, covariates=psi @ np.ascontiguousarray(columns))
