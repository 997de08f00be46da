"""Size and power of the tests of β: section 5 of Ferraccioli, Sangalli and Finos (2022).

A smooth field on a square of side 10 is observed with noise 0.25 and one of four covariates, whose spatial
dependence grows from a to d. Sites and covariates stay fixed, the noise is drawn anew, and GCV chooses λ.
The demo goes on to a joint test of three correlated covariates, and to the coverage of the intervals.

Under mpiexec the replicates are shared out among the ranks.
"""

import numpy as np
from _common import make_parser
from _ferraccioli import COVARIATES, fixed_design, smooth_field
from _studies import ALONE, gaussian_field, replicate
from matplotlib.figure import Figure
from mpi4py import MPI

import pdereg

parser = make_parser(__doc__)
parser.add_argument("--replicates", type=int, default=500)
parser.add_argument("--sites", type=int, default=300, help="the paper has 100, 300 and 500")
options = parser.parse_args()
replicates, count = (2, 60) if options.quick else (options.replicates, options.sites)

METHODS = {
    name: {"method": name} for name in ("wald", "sandwich", "speckman", "sign-flip", "eigen-sign-flip")
}
METHODS["eigen, debiased"] = {"method": "eigen-sign-flip", "partial": True, "undersmooth": 10}
EFFECTS = np.linspace(0, 0.1, 11)


points, drawn = fixed_design(count)
model = pdereg.Model(pdereg.Domain.box([0, 0], [10, 10], 16, comm=ALONE))


def observe(seed):
    return smooth_field(points) + 0.25 * np.random.default_rng([1, seed]).normal(size=count)


def rejections(seed, covariate):
    """Adding β·x to the data moves each interval by β and changes nothing else, so one fit serves all β."""
    fit = model.fit(points, observe(seed), covariate, lam="gcv")
    intervals = {method: fit.test(**METHODS[method], seed=seed).intervals[0] for method in METHODS}
    return {
        method: (lower + EFFECTS > 0) | (upper + EFFECTS < 0) for method, (lower, upper) in intervals.items()
    }


figure = Figure(figsize=(12, 3.4), layout="constrained")
pdereg.echo(f"True nulls rejected at level 5%, over {replicates} replicates with {count} sites")
pdereg.echo(" " * 20 + "".join(f"{method:>17}" for method in METHODS))
for axes, (name, covariate) in zip(figure.subplots(1, 4, sharey=True), drawn.items(), strict=True):
    rejected = replicate(replicates, lambda seed, covariate=covariate: rejections(seed, covariate))
    pdereg.echo(f"{name:<20}" + "".join(f"{rejected[method][:, 0].mean():>17.1%}" for method in METHODS))
    for method in METHODS:
        axes.plot(EFFECTS, rejected[method].mean(axis=0), label=method)
    axes.axhline(0.05, color="grey", linewidth=0.6)
    axes.set(title=name, xlabel="β")
figure.axes[0].set(ylabel="Share rejected")
figure.axes[1].legend(frameon=False)
if MPI.COMM_WORLD.rank == 0:
    figure.savefig(options.output / "inference_power.png", dpi=130)


# The smoothing bias is the same in every replicate, so one draw of a covariate can be lucky or not. Drawing it
# anew each time gives the size on average over such draws.
def draw_anew(seed):
    rng = np.random.default_rng([3, seed])
    return {name: gaussian_field(rng, points / scale, rho) for name, (rho, scale, _) in COVARIATES.items()}


def redrawn(seed):
    covariates, z = draw_anew(seed), observe(seed)
    tests = {
        name: model.fit(points, z, x, lam="gcv").test("eigen-sign-flip", seed=seed)
        for name, x in covariates.items()
    }
    return {name[0]: test.pvalues[0] <= 0.05 for name, test in tests.items()}


sizes = ", ".join(
    f"{name} {rejected.mean():.1%}" for name, rejected in replicate(replicates, redrawn).items()
)
pdereg.echo(f"Eigen-sign-flip with the covariate drawn anew each time: {sizes}")


def joint(seed, covariates, methods):
    """Test three covariates that share a component; a fourth, correlated with them, has a real effect."""
    a, b, c, d = (covariate / covariate.std() for covariate in covariates.values())
    fit = model.fit(points, observe(seed) + d, np.column_stack([a + d, b + d, c + d, d]), lam="gcv")
    return {
        name: fit.test(**METHODS[name], which=[0, 1, 2], seed=seed).joint_pvalue <= 0.05 for name in methods
    }


rejected = replicate(replicates, lambda seed: joint(seed, drawn, METHODS))
pdereg.echo(f"{'Three jointly':<20}" + "".join(f"{rejected[method].mean():>17.1%}" for method in METHODS))
rejected = replicate(replicates, lambda seed: joint(seed, draw_anew(seed), ["eigen-sign-flip"]))
pdereg.echo(f"Eigen-sign-flip with the three drawn anew each time: {rejected['eigen-sign-flip'].mean():.1%}")


def coverage(seed):
    fit, rng = model.fit(points, observe(seed), lam="gcv"), np.random.default_rng([2, seed])
    new = rng.uniform(0, 10, (200, 2))
    targets = {"prediction": smooth_field(new) + 0.25 * rng.normal(size=200), "field": smooth_field(new)}
    shares = {}
    for kind, values in targets.items():
        for variance in ("bayesian", "sampling"):
            lower, upper = fit.interval(new, kind=kind, variance=variance).T
            shares[f"{kind}, {variance} variance"] = np.mean((lower <= values) & (values <= upper))
    return shares


pdereg.echo("Coverage of 95% intervals at new points")
for name, shares in replicate(max(replicates // 5, 1), coverage).items():
    pdereg.echo(f"  {name:<32}{shares.mean():.1%}")
