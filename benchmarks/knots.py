"""Time and memory of a space-time fit with 10 and with 100 knots, at the same data for each knot."""

from _common import box, header, launch, peaks, reply, row, sample, timed, warm_up, worker_arguments

# isort: split
import numpy as np

import pdereg

if (arguments := worker_arguments()) is None:
    header("Penalty", "10 knots", "100 knots", "Time ratio", "Memory ratio", "Iterations")
    for kind in ("Splines", "Parabolic"):
        few, many = (launch(1, __file__, kind, knots) for knots in (10, 100))
        sizes = (f"{run['seconds']:.1f} s, {run['memory']:.2f} GB" for run in (few, many))
        ratios = (f"{many[name] / few[name]:.1f}" for name in ("seconds", "memory"))
        row(kind, *sizes, *ratios, f"{few['iterations']}, {many['iterations']}")
else:
    warm_up(2)
    knots, domain, before = int(arguments[1]), box(70, 2), sum(peaks())
    points, z, _ = sample(2000 * knots, 2)
    times = np.random.default_rng(1).uniform(0, knots - 1, len(z))
    model = pdereg.Model(domain, time=getattr(pdereg, arguments[0])(np.arange(knots)), solver="iterative")
    fit, seconds = timed(lambda: model.fit(points, z * np.cos(times), times=times, lam=(0.01, 100)))
    reply(seconds=seconds, memory=sum(peaks()) - before, iterations=fit.iterations)
