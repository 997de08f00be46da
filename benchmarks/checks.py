"""What the default's screens and checks add to a sound fit, as a share of that fit without them.

[mpiexec -n 2] python benchmarks/checks.py [--large]
"""

import sys

from _common import box, field, header, row, sample, timed, warm_up

# isort: split
import numpy as np

import pdereg
from pdereg.estimation.surveying import survey_of
from pdereg.fit import result_of
from pdereg.stats.judge import checked

CASES = [
    ("gaussian", 2, 32, 500),
    ("poisson", 2, 32, 500),
    ("gaussian", 2, 100, 5000),
    ("gaussian", 3, 46, 50_000),
]
if "--large" in sys.argv:
    CASES.append(("gaussian", 3, 100, 200_000))


def check_again(estimation):
    """All that the default does after its search, from a survey that has nothing cached."""
    basis = estimation.plan.penalty.basis
    estimation.survey = survey_of(estimation.observations, basis, estimation.stack.first.unseen, None)
    checked(estimation.choice, estimation.plan.request, estimation.survey)
    estimation.examined(frugal=True)


def measure(family, dim, cells, count):
    points, z, _ = sample(count, dim)
    if family == "poisson":
        z = np.random.default_rng(1).poisson(np.exp(2 + field(points)))
    model = pdereg.Model(box(cells, dim), family=family)
    repeats = 7 if count < 10_000 else 1
    fits = [timed(lambda: model.fit(points, z)) for _ in range(repeats)]
    fit, whole = min(fits, key=lambda pair: pair[1])
    checks = min(timed(lambda: check_again(result_of(fit).source))[1] for _ in range(repeats))
    nodes = f"{model.domain.num_nodes:,}"
    row(family, nodes, f"{count:,}", fit.criterion, f"{whole:.2f} s", f"{checks / (whole - checks):.1%}")


warm_up(2)
warm_up(3)
header("Family", "Nodes", "Rows", "Criterion", "Default fit", "Added by the checks")
for case in CASES:
    measure(*case)
