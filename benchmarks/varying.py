"""What a step of the search costs for a constant diffusion, and for one that is a field of many parameters."""

import argparse

from _common import box, sample, timed

import pdereg
from pdereg.fit import result_of
from pdereg.stats.fits import fit_at
from pdereg.stats.search.reml import Reml

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=100)
options = parser.parse_args()
points, z, _ = sample(5000, 2)
domain = box(options.cells, 2)


def step_of(varying):
    """The number of parameters, and the seconds for a fit and its gradient at a new θ."""
    model = pdereg.Model(domain, pdereg.PDE(pdereg.Unknown(varying=varying)))
    state = result_of(model.fit(points, z, lam="reml")).source.state
    tunables = state.problem.smoother.tunables

    def step(size):
        theta = {name: value + size for name, value in state.theta.items()}
        return Reml(tunables, draws=16).sloped(fit_at(state.problem, state.lam, theta))

    seconds = min(timed(lambda size=size: step(size))[1] for size in (1e-4, 2e-4, 3e-4))
    return 1 + sum(len(one.start) for one in tunables), seconds


steps = [step_of(varying) for varying in (False, 333)]
for count, seconds in steps:
    pdereg.echo(f"{count:>5} parameters: {seconds / steps[0][1]:.2f} times the time of a step")
