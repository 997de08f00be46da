"""REML with a tension and with two fields, in a plane.

    mpiexec -n 2 python benchmarks/likelihood.py

The data are a smooth field, a rough one and noise. The unit is one fit of the Laplacian at a fixed λ.
"""

from unittest import mock

from _common import box, header, peaks, row, sample, timed, warm_up

# isort: split
import numpy as np

from pdereg import PDE, Model, Unknown
from pdereg.stats.search.reml import Reml

MODELS = {
    "A tension": PDE(tension=Unknown()),
    "Two fields, with their ranges": [PDE(reaction=Unknown()), PDE(reaction=Unknown())],
    "K, a range and a tension": PDE(Unknown(), reaction=Unknown(), tension=Unknown()),
}


def two_scales(count, dim):
    points, z, _ = sample(count, dim)
    rng = np.random.default_rng(1)
    frequencies = 25 * rng.normal(size=(200, dim)) * np.sqrt(3 / rng.chisquare(3, (200, 1)))
    return points, z + np.cos(points @ frequencies.T + rng.uniform(0, 2 * np.pi, 200)).sum(axis=1) / 25


def measure(cells, count):
    warm_up(2)
    domain = box(cells, 2)
    points, z = two_scales(count, 2)
    unit = timed(lambda: Model(domain, solver="direct").fit(points, z, lam=0.01))[1]
    for name in MODELS:
        model = Model(domain, MODELS[name], solver="direct")
        with mock.patch.object(Reml, "__call__", autospec=True, side_effect=Reml.__call__) as steps:
            seconds = timed(lambda model=model: model.fit(points, z, intercept=True))[1]
            evaluations = steps.call_count
            steps.reset_mock()
        figures = (evaluations, f"{seconds:.0f} s", f"{seconds / unit:.0f}")
        row(name, f"{domain.num_nodes:,}", f"{count:,}", *figures, f"{sum(peaks()):.1f} GB")


header("Model", "Nodes", "Rows", "Likelihoods", "Time", "Fixed fits", "Peak memory so far")
measure(200, 60_000)
