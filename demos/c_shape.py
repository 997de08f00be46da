"""A field that moves in a C-shaped domain: the first and third studies of chapter 1 of Bernardi's thesis (2017).

200 sites are observed at 9 times with noise 0.7, first alone and then with a covariate whose β is 1. GCV
chooses both λ. The thesis reports an RMSE of 0.09 for β. Under mpiexec the ranks share out the replicates.
"""

import numpy as np
import shapely
from _common import make_parser
from _studies import ALONE, replicate, rmse

import pdereg

parser = make_parser(__doc__)
parser.add_argument("--replicates", type=int, default=50)
options = parser.parse_args()
replicates, sites, h, knots = (1, 40, 0.5, 3) if options.quick else (options.replicates, 200, 0.2, 9)

# The domain is all within 0.4 of a spine: two arms, joined by a half circle of radius 0.5.
RADIUS = 0.5
bend = np.linspace(np.pi / 2, 3 * np.pi / 2, 25)
spine = shapely.LineString(
    [(3, RADIUS), *(RADIUS * np.column_stack([np.cos(bend), np.sin(bend)])), (3, -RADIUS)]
)
outline = spine.buffer(0.4, quad_segs=4)
domain = pdereg.Domain.from_polygon(outline, h=h, comm=ALONE)


def field(points, times):
    """The distance along the spine, swinging at one pace in each arm, plus the squared distance from it.

    The thesis multiplies the second term by a factor whose printed form is not continuous; here it is 1.
    """
    x, y = points.T
    along = np.where(x >= 0, np.sign(y) * (np.pi * RADIUS / 2 + x), RADIUS * np.arctan2(y, -x))
    across = np.where(x >= 0, np.abs(y), np.hypot(x, y)) - RADIUS
    return np.where(y > 0, np.cos(times), np.cos(2 * times)) * along + across**2


def inside(count, rng):
    drawn = rng.uniform([-1, -1], [3.5, 1], (4 * count, 2))
    return drawn[shapely.contains_xy(outline, drawn)][:count]


# The sites and the times stay fixed, and each replicate draws new noise.
rng = np.random.default_rng(0)
points, times = np.tile(inside(sites, rng), (9, 1)), np.repeat(np.linspace(0, np.pi, 9), sites)
probes, probe_times = inside(5000, rng), rng.uniform(0, np.pi, 5000)
covariate = np.cos(5 * points[:, 0]) * np.sqrt((times + 1) / 5)
model = pdereg.Model(domain, time=pdereg.Splines(knots))


def study(seed):
    z = field(points, times) + 0.7 * np.random.default_rng([1, seed]).normal(size=len(times))
    plain, third = (
        model.fit(points, z + beta * covariate, x, times=times, trace=8, lam="gcv")
        for beta, x in ((0, None), (1, covariate))
    )
    if seed == 0:
        plain.plot(options.output / "c_shape.png", data=False)
    lower, upper = third.test("wald").intervals[0]
    errors = [rmse(fit.field(probes, probe_times), field(probes, probe_times)) for fit in (plain, third)]
    return {"field": errors, "beta": third.beta[0], "covered": lower < 1 < upper}


results = replicate(replicates, study)
first, third = results["field"].mean(axis=0)
pdereg.echo(f"Over {replicates} replicates on {domain.num_nodes} nodes:")
pdereg.echo(f"  RMSE of the field: {first:.3f} alone, {third:.3f} with the covariate")
pdereg.echo(
    f"  RMSE of β: {rmse(results['beta'], 1):.3f}; its 95% interval covers 1 in {results['covered'].mean():.0%}"
)
