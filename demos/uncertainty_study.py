"""Whether the uncertainty is honest: of an estimated anisotropy, and of β under smoothing bias.

1. A Matérn field (ν = 1) with a random axis and a ratio of 2 to 8 in K is seen at 300 sites. The intervals for the
   angle and the ratio should cover the truth in 95% of the replicates, and so should those for the field.
2. The design of demos/inference_study.py, with the Bayesian test after REML. Once the covariates are drawn anew in
   each replicate, and once they are that demo's.

Under mpiexec the replicates are shared out among the ranks.
"""

import numpy as np
from _common import make_parser
from _ferraccioli import COVARIATES, fixed_design, smooth_field
from _studies import ALONE, gaussian_field, matern, replicate, stretch, with_margin
from matplotlib.figure import Figure
from mpi4py import MPI

import pdereg
from pdereg import PDE, Unknown, echo

parser = make_parser(__doc__)
parser.add_argument("--replicates", type=int, default=500)
parser.add_argument("--studies", type=int, nargs="+", choices=(1, 2), default=(1, 2))
parser.add_argument("--lam", default="reml", help="for study 1; gcv runs the cascade")
options = parser.parse_args()
replicates, count = (2, 60) if options.quick else (options.replicates, 300)
figure = Figure(figsize=(9, 3.2), layout="constrained")
left, right = figure.subplots(1, 2)
correlation = matern(1)


def anisotropy(seed, model):
    rng = np.random.default_rng(seed)
    angle, ratio = rng.uniform(0, np.pi), rng.uniform(2, 8)
    points = rng.random((count + 30, 2))
    field = gaussian_field(rng, points @ stretch(angle, 0.25 * ratio**0.25, 0.25 / ratio**0.25), correlation)
    fit = model.fit(
        points[:count], field[:count] + 0.2 * rng.normal(size=count), lam=options.lam, intercept=True
    )
    axis, shape = (fit.uncertainty()[f"diffusion {name}"] for name in ("angle", "ratio"))
    miss = (axis.estimate - angle + np.pi / 2) % np.pi - np.pi / 2
    figures = {
        "the angle": abs(miss) <= axis.upper - axis.estimate,
        "the ratio": shape.lower <= ratio <= shape.upper,
    }
    for name, unconditional in (("the field", False), ("the field, unconditionally", True)):
        lower, upper = fit.interval(points[count:], unconditional=unconditional).T
        figures[name] = np.mean((lower <= field[count:]) & (field[count:] <= upper))
    return figures | {"score": miss / axis.standard_error}


if 1 in options.studies:
    matern_like = pdereg.Model(
        with_margin(1, 0.15 if options.quick else 0.04), PDE(Unknown(), reaction=Unknown())
    )
    covered = replicate(replicates, lambda seed: anisotropy(seed, matern_like))
    left.hist(covered.pop("score"), np.linspace(-4, 4, 33))
    left.set(xlabel="Error of the angle, in standard errors")
    echo(f"Coverage of 95% intervals over {replicates} replicates")
    for name, shares in covered.items():
        echo(f"  {name:<30}{shares.mean():.1%}")

points, drawn = fixed_design(count)
laplacian = pdereg.Model(pdereg.Domain.box([0, 0], [10, 10], 16, comm=ALONE))


def pvalues(seed, covariates):
    z = smooth_field(points) + 0.25 * np.random.default_rng([1, seed]).normal(size=count)
    found = {
        name: laplacian.fit(points, z, x, lam="reml").test("bayesian").pvalues[0]
        for name, x in covariates.items()
    }
    a, b, c, d = (covariate / covariate.std() for covariate in covariates.values())
    fit = laplacian.fit(points, z + d, np.column_stack([a + d, b + d, c + d, d]), lam="reml")
    return found | {"Three jointly": fit.test("bayesian", which=[0, 1, 2]).joint_pvalue}


def redrawn(seed):
    rng = np.random.default_rng([3, seed])
    return pvalues(
        seed, {name: gaussian_field(rng, points / scale, rho) for name, (rho, scale, _) in COVARIATES.items()}
    )


if 2 in options.studies:
    fixed, anew = replicate(replicates, lambda seed: pvalues(seed, drawn)), replicate(replicates, redrawn)
    echo(
        f"True nulls rejected at level 5% by the Bayesian test, over {replicates} replicates: fixed, and redrawn"
    )
    for name in fixed:
        echo(f"  {name:<20}{np.mean(fixed[name] <= 0.05):>8.1%}{np.mean(anew[name] <= 0.05):>8.1%}")
    right.hist(np.concatenate(list(anew.values())), np.linspace(0, 1, 21))
    right.set(xlabel="p-values, with the covariates redrawn")
if MPI.COMM_WORLD.rank == 0:
    figure.savefig(options.output / "uncertainty_study.png", dpi=130)
