"""Whether the default test holds its level, and whether the default intervals cover, in 24 kinds of survey.

Each has a random field and a covariate without any effect. The kinds cross four covariates or errors with three
families and two sizes. Under mpiexec the replicates are shared out among the ranks.
"""

from itertools import product

import numpy as np
from _common import make_parser
from _studies import ALONE, gaussian_field, matern, replicate
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy.special import expit

import pdereg

parser = make_parser(__doc__)
parser.add_argument("--replicates", type=int, default=100)
options = parser.parse_args()
square = pdereg.Domain.box([0, 0], [1, 1], 10, comm=ALONE)
correlation = matern(1)
PLACES = 50


def survey(rng, kind, count):
    """The points with the places to predict last, the covariate, the error on the link scale, and any groups."""
    points, covariate, errors, groups = rng.random((count + PLACES, 2)), rng.normal(size=count), 0.0, None
    if kind == "a smooth covariate":
        covariate = gaussian_field(rng, points[:count] / 0.3, correlation)
    elif kind == "uneven noise":
        errors = 0.4 * covariate * rng.normal(size=count)
    elif kind == "groups":
        groups = np.arange(count) % (count // 4)
        points[:count] = np.clip(points[groups] + 0.005 * rng.normal(size=(count, 2)), 0, 1)
        covariate, errors = covariate[groups], 0.4 * rng.normal(size=count)[groups]
    return points, covariate, errors, groups


def one(seed, kind, family, count):
    rng = np.random.default_rng(seed)
    points, covariate, errors, groups = survey(rng, kind, count)
    field = 0.7 * gaussian_field(rng, points / 0.25, correlation)
    eta = field[:count] + errors
    # The errors must leave the mean response as it is, or the covariate would have an effect.
    if family == "gaussian":
        z, truth, more = eta + 0.4 * rng.normal(size=count), field, {}
    elif family == "poisson":
        factor = np.exp(
            errors - (0.08 * covariate**2 if kind == "uneven noise" else 0.08 * (kind == "groups"))
        )
        z, truth, more = rng.poisson(4 * np.exp(field[:count]) * factor), 4 * np.exp(field), {}
    else:
        z, truth, more = rng.binomial(3, expit(eta)), expit(field), {"trials": 3}
    fit = pdereg.Model(square, family=family).fit(points[:count], z, covariate, groups=groups, **more)
    lower, upper = fit.interval(points[count:], np.zeros(PLACES)).T
    return {
        "default": fit.test().pvalues[0] < 0.05,
        "Wald": fit.test("wald").pvalues[0] < 0.05,
        "covered": np.mean((lower <= truth[count:]) & (truth[count:] <= upper)),
    }


kinds = ("a plain covariate", "a smooth covariate", "uneven noise", "groups")
designs = list(product(kinds, ("gaussian", "poisson", "binomial"), (40, 200)))
rows = {}
for design in designs[::6] if options.quick else designs:
    found = replicate(
        2 if options.quick else options.replicates, lambda seed, design=design: one(seed, *design)
    )
    rows["{}, {}, {} rows".format(*design)] = [100 * values.mean() for values in found.values()]
rows |= {
    name: summary(list(rows.values()), axis=0)
    for name, summary in (("Mean", np.mean), ("Least", np.min), ("Most", np.max))
}
pdereg.echo(f"{'In per cent':<44}{'rejected':>9}{'by Wald':>9}{'covered':>9}")
for name, figures in rows.items():
    pdereg.echo(f"{name:<44}" + "".join(f"{figure:9.1f}" for figure in figures))

if MPI.COMM_WORLD.rank == 0:
    figure = Figure(figsize=(8, 7), layout="constrained")
    axes = figure.subplots()
    for column, label in enumerate(("The default test", "Wald's")):
        axes.plot([figures[column] for figures in rows.values()], list(rows), "o", label=label)
    axes.axvline(5, color="grey")
    axes.set(xlabel="True nulls rejected at the level 5%, in per cent")
    axes.invert_yaxis()
    axes.legend()
    figure.savefig(options.output / "size_study.png")
