"""pdereg beside its floor, one Poisson problem on the same mesh, and how it scales.

python benchmarks/limit.py [cells along a side, 100 by default] [--scaling]
"""

import sys

from _common import (
    box,
    field,
    header,
    launch,
    peaks,
    poisson,
    reply,
    row,
    sample,
    timed,
    warm_up,
    worker_arguments,
)

# isort: split
import numpy as np

import pdereg

LAM = 0.01


def measure(cells, count, tasks):
    warm_up()
    poisson(box(2))
    mesh, seconds = timed(lambda: box(cells).mesh)
    points, z, x = sample(count, covariates=2)
    figures = {"mesh": seconds}

    def fit(name, lam, covariates):
        # A new Domain each time, so that every fit locates its points from nothing.
        data = z if covariates else z - x.sum(axis=1)
        result, figures[name] = timed(
            lambda: pdereg.Model(pdereg.Domain(mesh)).fit(points, data, x if covariates else None, lam=lam)
        )
        figures[f"{name} iterations"], figures[f"{name} memory"] = result.iterations, sum(peaks())
        return result

    if "plain" in tasks:
        figures["nodes"] = fit("plain", LAM, False).domain.num_nodes
    if "covariates" in tasks:
        fit("covariates", LAM, True)
    if "default" in tasks:
        result = fit("default", "auto", True)
        figures["default"] += timed(result.summary)[1]
        figures["chosen"] = [result.lam, result.edf, np.std(result.field(points) - field(points))]
        figures["tests"] = [
            timed(lambda m=m, r=result: r.test(m))[1] for m in ("wald", "sandwich", "speckman", "sign-flip")
        ]
        del result
    if "floor" in tasks:
        # In turn, since the machine drifts and the first run also pays for fresh memory.
        floors, fits = [], []
        for _ in range(2):
            floors.append(timed(lambda: poisson(pdereg.Domain(mesh)))[1])
            fits.append(
                timed(lambda: pdereg.Model(pdereg.Domain(mesh)).fit(points, z - x.sum(axis=1), lam=LAM))[1]
            )
        figures |= {"floor": min(floors), "plain": min(fits)}
    reply(**figures)


def report(cells):
    count = cells**3 // 5
    two = launch(2, __file__, cells, count, "plain,covariates,default,floor")
    one = launch(1, __file__, cells, count, "plain,floor")
    print(
        f"{two['nodes']:,} nodes and {count:,} observations. "
        f"The mesh took {one['mesh']:.0f} s, and {two['mesh']:.0f} s on two ranks.\n"
    )
    header("Run", "Ranks", "Time", "Iterations", "Peak memory, all ranks", "Ratio")
    for ranks, run in ((1, one), (2, two)):
        row("Floor", ranks, f"{run['floor']:.1f} s", "", "", "")
    for label, ranks, run, name, ratio in [
        ("Fixed λ", 1, one, "plain", f"{one['plain'] / one['floor']:.2f} floors"),
        (
            "Fixed λ",
            2,
            two,
            "plain",
            f"{two['plain'] / two['floor']:.2f} floors; {one['plain'] / two['plain']:.2f}× one rank",
        ),
        ("Fixed λ, 2 covariates", 2, two, "covariates", f"{two['covariates'] / two['floor']:.2f} floors"),
        (
            "The default, 2 covariates, and its summary",
            2,
            two,
            "default",
            f"{two['default'] / two['floor']:.2f} floors",
        ),
    ]:
        row(
            label,
            ranks,
            f"{run[name]:.1f} s",
            run[f"{name} iterations"],
            f"{run[f'{name} memory']:.2f} GB",
            ratio,
        )
    print(
        "\nThe default chose λ = {:.3g} with edf {:.0f}; the field's RMSE is {:.4f}.".format(*two["chosen"])
    )
    print(
        "Wald, sandwich, Speckman and sign-flip tests took {:.1f}, {:.1f}, {:.1f} and {:.1f} s.\n".format(
            *two["tests"]
        ),
        flush=True,
    )

    if "--scaling" not in sys.argv:
        return
    header("Nodes", "Observations", "Time on two ranks", "Iterations", "Peak memory, all ranks")
    tenth = round((cells + 1) / 10 ** (1 / 3)) - 1
    for size, rows in [
        (tenth, count),
        (cells, count),
        (tenth, 5 * count // 2),
        (tenth, 25 * count),
        (cells, 25 * count),
    ]:
        run = two if (size, rows) == (cells, count) else launch(2, __file__, size, rows, "plain")
        row(
            f"{run['nodes']:,}",
            f"{rows:,}",
            f"{run['plain']:.1f} s",
            run["plain iterations"],
            f"{run['plain memory']:.2f} GB",
        )


if (arguments := worker_arguments()) is None:
    report(next((int(word) for word in sys.argv[1:] if word.isdigit()), 100))
else:
    measure(int(arguments[0]), int(arguments[1]), arguments[2].split(","))
