"""The design of section 5 of Ferraccioli, Sangalli and Finos (2022), on a square of side 10."""

import numpy as np
from _studies import gaussian_field, matern

# Each covariate's correlation, its scale and its variance.
COVARIATES = {
    "a. Gaussian": (lambda distance: np.exp(-(distance**2)), 0.3, 1),
    "b. Matérn, ν = 1": (matern(1), 0.5, 8),
    "c. Exponential": (lambda distance: np.exp(-distance), 2, 1),
    "d. Matérn, ν = 5": (matern(5), 1, 2),
}


def smooth_field(points):
    x, y = points.T
    return np.cos((2 * x + y) / 4) + ((x + y) / 15) ** 2


def fixed_design(count):
    """The sites, and one draw of each covariate."""
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 10, (count, 2))
    drawn = {
        name: np.sqrt(var) * gaussian_field(rng, points / scale, rho)
        for name, (rho, scale, var) in COVARIATES.items()
    }
    return points, drawn
