"""Simulated surveys, as untidy as real ones: where the rows lie, what they measure, and how they err."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from mpi4py import MPI
from scipy.special import expit, kl_div, xlogy

import pdereg

ALONE = MPI.COMM_SELF
WELL_FIELD = np.array([5000.0, 5000.0, 20.0])


def random_field(rng, dim, length, smoothness):
    """A Matérn field of variance 1 with that correlation length, as a function of (n, dim) points."""
    tails = np.sqrt(2 * smoothness / rng.chisquare(2 * smoothness, (400, 1)))
    frequencies = rng.normal(size=(400, dim)) * tails / length
    phases = rng.uniform(0, 2 * np.pi, 400)
    return lambda points: np.cos(points @ frequencies.T + phases).sum(axis=1) / np.sqrt(200)


# A layout gives points in the unit square or cube, and the cluster, line or well of each.


def even(rng, count):
    return rng.random((count, 2)), np.zeros(count, dtype=int)


def clustered(rng, count):
    centres = rng.uniform(0.05, 0.95, (rng.integers(12, 40), 2))
    cluster = rng.integers(len(centres), size=count)
    spread = rng.choice([0.005, 0.02]) * rng.normal(size=(count, 2))
    return np.clip(centres[cluster] + spread, 0, 1), cluster


def lines(rng, count):
    """Nearly parallel, or crossing; stored line by line, or in no order."""
    total = rng.integers(6, 14)
    line = np.arange(count) * total // count
    along = np.arange(count) * total / count - line
    if rng.random() < 0.5:
        points = np.column_stack([(line + rng.random(total)[line]) / total, along])
    else:
        start, end = rng.random((2, total))[:, line]
        across = start + along * (end - start)
        points = np.where(
            line[:, None] % 2, np.column_stack([along, across]), np.column_stack([across, along])
        )
    order = rng.permutation(count) if rng.random() < 0.3 else np.arange(count)
    return points[order], line[order]


def gaps(rng, count):
    cloud = random_field(rng, 2, 0.15, 5)
    points = rng.random((2 * count, 2))
    clear = np.sort(np.argsort(cloud(points))[:count])
    return points[clear], np.zeros(count, dtype=int)


def wells(rng, count):
    heads = rng.random((max(count // 12, 15), 2))
    well = np.arange(count) % len(heads)
    return np.column_stack([heads[well], rng.random(count)]), well


LAYOUTS = {layout.__name__: layout for layout in (even, clustered, lines, gaps, wells)}
ERRORS = ("white", "correlated")
RESPONSES = ("gaussian", "rare binary", "zero-heavy counts")
KINDS = list(product(LAYOUTS, ERRORS, RESPONSES))


@dataclass(frozen=True)
class Survey:
    """Rows to fit, and new observations at uniform places in the domain."""

    layout: str
    errors: str
    response: str
    model: pdereg.Model
    points: np.ndarray
    z: np.ndarray
    new_points: np.ndarray
    new_z: np.ndarray

    def loss(self, predicted):
        """The root of the mean deviance at the new places: the RMSE for a Gaussian response."""
        z = self.new_z
        if self.response == "gaussian":
            return np.sqrt(np.mean((z - predicted) ** 2))
        if self.response == "zero-heavy counts":
            return np.sqrt(2 * np.mean(kl_div(z, np.maximum(predicted, 1e-12))))
        chance = np.clip(predicted, 1e-12, 1 - 1e-12)
        return np.sqrt(-2 * np.mean(xlogy(z, chance) + xlogy(1 - z, 1 - chance)))

    def relative_loss(self, fit):
        """That of the fit over that of the constant."""
        return self.loss(fit.predict(self.new_points)) / self.loss(np.full(len(self.new_z), self.z.mean()))


def simulate(layout, errors, response, seed, largest=800):
    """The field's scale, roughness and strength, the number of rows and the domain all vary with the seed."""
    rng = np.random.default_rng([seed, KINDS.index((layout, errors, response))])
    count = int(np.exp(rng.uniform(np.log(60 if response == "gaussian" else 200), np.log(largest))))
    points, group = LAYOUTS[layout](rng, count)
    dim = points.shape[1]
    new_points = rng.random((4000, dim))
    field = random_field(rng, dim, rng.uniform(0.15, 0.5), rng.choice([1, 2.5]))
    # Correlated errors are variation over a few times the distance between neighbours along a line.
    local = random_field(rng, dim, rng.uniform(0.01, 0.05) * (1 if dim == 2 else 3), 2.5)
    # They belong to the place, or else to the cluster, line or well, which no new place is part of.
    own_errors = rng.random() < 0.5 and group.any()
    local_share = rng.uniform(0.6, 0.95) if errors == "correlated" else 0.0
    noise = np.exp(rng.uniform(np.log(0.15), np.log(1.5)))
    level = rng.uniform(-1, 0)
    family = {"gaussian": "gaussian", "rare binary": "binomial"}.get(response, "poisson")
    if response == "zero-heavy counts" and seed % 2:
        family = "negative_binomial"

    def observe(places, groups):
        nearby = local(places + own_errors * groups[:, None])
        if response == "gaussian":
            white = np.sqrt(1 - local_share) * rng.normal(size=len(places))
            return field(places) + noise * (np.sqrt(local_share) * nearby + white)
        eta = level + field(places) + local_share * nearby
        if response == "rare binary":
            return rng.binomial(1, expit(eta - 2.5))
        frailty = rng.gamma(2, 0.5, len(places)) if family == "negative_binomial" else 1.0
        return rng.poisson(np.exp(eta + 0.5 * field(places) - 0.5) * frailty)

    z = observe(points, group)
    new_z = observe(new_points, np.arange(100, 4100))
    if not z.any():
        return simulate(layout, errors, response, seed + 1000, largest)
    if layout == "wells":
        points = points * WELL_FIELD
        new_points = new_points * WELL_FIELD
        domain = pdereg.Domain.box([0, 0, 0], WELL_FIELD, [10, 10, 7], comm=ALONE)
    elif seed % 4 < 2:
        domain = pdereg.Domain.box([0, 0], [1, 1], 24, comm=ALONE)
    else:
        domain = pdereg.Domain.around(points, h=0.04, comm=ALONE)
    inside = domain.contains(new_points)
    model = pdereg.Model(domain, family=family)
    return Survey(layout, errors, response, model, points, z, new_points[inside], new_z[inside])
