"""Does the default fit ever give nonsense in silence?

Surveys of 30 kinds are simulated: five layouts, two kinds of error and three responses. Each is fitted with
all defaults, and predicts new observations at uniform places in its domain. The loss is the root of their
mean deviance, as a multiple of the constant's. Under mpiexec the surveys are dealt out over the ranks.
"""

import warnings

import numpy as np
import pandas as pd
from _common import make_parser, timed
from _designs import KINDS, simulate
from matplotlib.figure import Figure
from mpi4py import MPI

import pdereg
from pdereg import echo

WORSE = 1.1  # times the constant's loss
COLOURS = {"gcv": "#0072b2", "reml": "#009e73", "cv": "#e69f00"}

parser = make_parser(__doc__)
parser.add_argument("--seeds", type=int, default=8, help="surveys of each kind (8)")
parser.add_argument("--first-seed", type=int, default=200, help="the thresholds were set on seeds below 200")
options = parser.parse_args()


def fitted(survey, **arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pdereg.FitWarning)
        fit = survey.model.fit(survey.points, survey.z, **arguments)
    return fit, [warning for warning in caught if warning.category is pdereg.FitWarning]


def one(kind, seed):
    survey = simulate(*kind, seed, largest=250 if options.quick else 800)
    fit, caught = fitted(survey)
    literal = fit if fit.criterion == "gcv" else fitted(survey, lam="gcv")[0]
    return {
        "layout": survey.layout,
        "errors": survey.errors,
        "response": survey.response,
        "seed": seed,
        "criterion": fit.criterion,
        "loss": survey.relative_loss(fit),
        "gcv_loss": survey.relative_loss(literal),
        "warned": bool(caught),
        "warnings": " ".join(str(warning.message) for warning in caught),
    }


def tally(fits):
    return pd.Series(
        {
            "fits": len(fits),
            **{name: (fits.criterion == name).sum() for name in COLOURS},
            "warned": fits.warned.sum(),
            "GCV worse": (fits.gcv_loss > WORSE).sum(),
            "worse": (fits.loss > WORSE).sum(),
            "in silence": ((fits.loss > WORSE) & ~fits.warned).sum(),
            "behind GCV": (fits.loss > WORSE * fits.gcv_loss).sum(),
        }
    )


def draw(table, path):
    figure = Figure(figsize=(6.4, 4.6), layout="constrained")
    axes = figure.subplots()
    for criterion, colour in COLOURS.items():
        fits = table[table.criterion == criterion]
        axes.scatter(
            np.minimum(fits.gcv_loss, 100), fits.loss, s=14, color=colour, alpha=0.7, label=criterion
        )
    warned = table[table.warned]
    axes.scatter(
        np.minimum(warned.gcv_loss, 100), warned.loss, s=55, color="none", edgecolors="0.2", label="warned"
    )
    axes.axhline(WORSE, color="0.4", linewidth=0.8, linestyle="--")
    axes.set(xscale="log", xlabel="loss of GCV's fit (cut at 100)", ylabel="loss of the default fit")
    axes.set_title("Loss at unseen places, over the constant's")
    axes.legend(title="the default took", loc="lower right")
    figure.savefig(path, dpi=130)


world = MPI.COMM_WORLD
seeds = range(options.first_seed, options.first_seed + options.seeds)
jobs = [(kind, seed) for kind in KINDS for seed in seeds]
if options.quick:
    jobs = jobs[: 20 * options.seeds : 6 * options.seeds + 1]
with timed(f"{len(jobs)} surveys"):
    shares = world.gather([one(*job) for job in jobs[world.rank :: world.size]])
if shares is not None:
    table = pd.DataFrame([row for share in shares for row in share])
    table.to_csv(options.output / "defaults_study.csv", index=False)
    parts = [
        table.groupby(column, sort=False).apply(tally, include_groups=False)
        for column in ("layout", "errors", "response")
    ]
    echo(pd.concat([*parts, tally(table).to_frame("all").T]).to_string())
    silent = table.loss[~table.warned]
    echo(f"The loss is at most {table.loss.max():.3f}, and at most {silent.max():.3f} without a warning.")
    draw(table, options.output / "defaults_study.png")
