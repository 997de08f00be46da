"""The GCV curve and the residual checks. For rank 0 alone."""

from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from scipy.special import ndtri

from pdereg.base.arrays import Floats
from pdereg.physics.time_bases import TimeBasis
from pdereg.plotting import maps
from pdereg.plotting.canvas import ACCENT, INK, LINE, MUTED, Colours, Picture, finish, new_axes, tidy
from pdereg.plotting.figures import panel_size
from pdereg.plotting.marks import Marks
from pdereg.plotting.options import Options
from pdereg.plotting.patches import Patch
from pdereg.plotting.scenes import scene_in
from pdereg.stats.checks.variogram import Variogram
from pdereg.stats.search.request import Curve


def draw_gcv(curve: Curve, fitted: tuple[float, float, float], name: str, options: Options) -> Figure:
    """GCV and edf against the λ called `name`, with the `fitted` (λ, GCV, edf) marked."""
    axes = new_axes(options, 1, 1, (5.2, 3.3))[0]
    order = np.argsort(curve.lam)
    lam, gcv, edf = fitted
    marker = "o" if len(order) < 15 else None
    axes.semilogx(
        curve.lam[order], curve.gcv[order], color=LINE, linewidth=2, marker=marker, markersize=4, gid="gcv"
    )
    axes.axvline(lam, color=ACCENT, linewidth=0.8, alpha=0.5)
    axes.plot(lam, gcv, "o", color=ACCENT, gid="fitted")
    tidy(axes, name, "GCV")
    axes.yaxis.label.set_color(LINE)
    twin = axes.twinx()
    twin.plot(curve.lam[order], curve.edf[order], color=MUTED, linewidth=1, linestyle="--", gid="edf")
    tidy(twin, "", "edf (dashed)")
    twin.set_ylim(bottom=0)
    note = f"Fitted at {name} = {lam:.4g}, with GCV {gcv:.5g} and edf {edf:.1f}."
    return finish([axes], options, "Generalised cross-validation", [note])


def draw_variogram(variogram: Variogram, options: Options) -> Figure:
    """The semivariance against distance, beside the level that independent residuals would keep."""
    axes = new_axes(options, 1, 1, (5.6, 3.3))[0]
    distance = variogram.distance
    semivariance = variogram.semivariance
    apart = distance > 0
    sizes = np.clip(np.sqrt(variogram.pairs[apart]), 8, 60)
    axes.semilogx(distance[apart], semivariance[apart], color=LINE, linewidth=1, gid="variogram")
    axes.scatter(distance[apart], semivariance[apart], s=sizes, color=LINE, linewidths=0)
    axes.axhline(variogram.variance, color=ACCENT, linewidth=1, label="independent residuals", gid="variance")
    for repeated in semivariance[~apart]:
        axes.axhline(
            repeated, color=MUTED, linewidth=1, linestyle="--", label="rows at one place", gid="repeated"
        )
    tidy(axes, "distance", "semivariance")
    axes.set_ylim(0, 1.2 * max(variogram.variance, semivariance.max(initial=0.0)) or 1.0)
    axes.legend(frameon=False, fontsize=9, loc="lower right")
    note = "A dip at short distances means that neighbours share what the fit left."
    return finish([axes], options, "Variogram of the residuals", [note])


def draw_residuals(
    marks: Marks, sites: Marks, skin: Patch, bounds: Floats, *, time: TimeBasis, label: str, options: Options
) -> Figure:
    """The residuals' means at the `sites`; and each against its fitted value, normal quantiles and time."""
    label = label if options.label is None else options.label
    residuals = marks.residuals
    charts = 2 if time.is_steady else 3
    figure = Picture(figsize=(9, min(panel_size(bounds, 20)[1], 4.6) + 3.6), dpi=110, layout="constrained")
    grid = figure.add_gridspec(2, 1, height_ratios=[figure.get_figheight() - 3.4, 2.8])
    above = figure.add_subfigure(grid[0])
    below = figure.add_subfigure(grid[1])
    place = above.add_subplot(anchor="C")
    axes = list(below.subplots(1, charts, sharey=True))

    # One outlier must not bleach the rest.
    reach = float(np.quantile(np.abs(residuals), 0.99)) or 1.0
    colours = Colours.of([np.array([-reach, reach])], options)
    _draw_places(place, sites, skin, bounds, colours=colours, options=options)
    colours.add_bar([place], label, [residuals])

    dots = {"s": np.clip(4000 / len(residuals), 4, 18), "color": LINE, "alpha": 0.55, "linewidths": 0}
    axes[0].scatter(marks.fitted, residuals, gid="residuals", **dots)
    tidy(axes[0], "fitted value", label)
    quantiles = ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
    axes[1].scatter(quantiles, np.sort(residuals), **dots)
    axes[1].plot(quantiles, residuals.mean() + residuals.std() * quantiles, color=ACCENT, linewidth=1)
    tidy(axes[1], "normal quantile")
    if not time.is_steady:
        axes[2].scatter(time.clock.as_given(marks.times), residuals, **dots)
        tidy(axes[2], "time")
        if time.clock.dated:
            zone = getattr(time.clock.as_given(time.knots), "tz", None)
            locator = AutoDateLocator(zone, minticks=3, maxticks=7)
            axes[2].xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator, zone))
    for each in axes[::2]:
        each.axhline(0, color=INK, linewidth=0.6)
    notes = []
    if len(residuals) < marks.count:
        notes.append(f"{len(residuals):,} of {marks.count:,} observations are shown.")
    return finish([place], options, "Residuals", notes)


def _draw_places(
    axes: Any, marks: Marks, skin: Patch, bounds: Floats, *, colours: Colours, options: Options
) -> None:
    if len(bounds[0]) == 3:
        with scene_in(axes, skin, options.camera, 1000) as scene:
            scene.add_glass()
            scene.add_dots(marks.points, marks.residuals, colours)
        return
    maps.draw_cells(axes, skin, edges=False)
    if marks.shapes:
        maps.fill_regions(axes, marks, marks.residuals, colours)
    else:
        maps.draw_marks(axes, marks, marks.residuals, colours)
    maps.frame(axes, skin, bounds, options.geography)
