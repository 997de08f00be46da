"""Fit tiny models of the common kinds, so that their forms are compiled into the image.

A form depends on the cell, the degree and the kind of each term, but not on the mesh or on any value.
"""

import tempfile
import warnings
from pathlib import Path

import numpy as np

import pdereg
from pdereg import PDE, Domain, Unknown


def varying(points):
    return 1 + points[:, 0] ** 2


def equations(domain, degree):
    dim = domain.dim
    wind = np.ones(dim)
    yield PDE()
    yield PDE(transport=wind, reaction=1.0, forcing=1.0)
    if domain.cell_dim < dim:
        return
    yield PDE(diffusion=Unknown())
    if degree == 1:
        yield PDE(transport=Unknown())
        yield PDE(diffusion=Unknown(), reaction=Unknown())
    if degree == 1 and dim == 2:
        yield PDE(diffusion=varying)
        yield PDE(transport=lambda points: points + wind, forcing=varying)
        yield PDE(transport=Unknown(lambda points: points + wind))
        yield PDE(diffusion=Unknown(), transport=Unknown())


def domains(rng, count):
    """A plane, a surface and a volume, each with points in it."""
    yield Domain.box([0, 0], [1, 1], 3), rng.uniform(size=(count, 2))
    corners = np.vstack([np.zeros(3), np.eye(3)])
    faces = np.array([[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]])
    shares = rng.dirichlet(np.ones(3), count)
    yield (
        Domain.from_arrays(corners, faces),
        np.einsum("nk,nkd->nd", shares, corners[rng.choice(faces, count)]),
    )
    yield Domain.box([0, 0, 0], [1, 1, 1], 2), rng.uniform(size=(count, 3))


def main():
    # The data mean nothing, so neither do warnings about the fits.
    warnings.simplefilter("ignore", pdereg.FitWarning)
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for domain, points in domains(rng, 80):
            z = np.sin(3 * points).sum(axis=1) + rng.normal(0, 0.1, len(points))
            for degree in (2, 1):
                for pde in equations(domain, degree):
                    fit = pdereg.Model(domain, pde, degree=degree).fit(points, z, rho=0.01)
            # This also fills matplotlib's font cache, and fails the build if nothing can draw.
            fit.plot(Path(folder, "fit.png"))


if __name__ == "__main__":
    main()
