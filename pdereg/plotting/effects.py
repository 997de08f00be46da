"""A smooth as a curve, and a random effect as its sorted levels. For rank 0 alone."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pdereg.base.arrays import Floats
from pdereg.effects.grouped import Grouped
from pdereg.effects.smooth import Smooth
from pdereg.plotting.canvas import INK, LINE, MUTED, finish, new_axes, tidy
from pdereg.plotting.options import Options

_MOST_NAMED = 40
_MOST_BARS = 400
_LONGEST_LABEL = 24


def draw_smooth(
    smooth: Smooth,
    x: Floats,
    estimate: Floats,
    margins: Floats,
    *,
    rug: Floats,
    label: str,
    note: str,
    options: Options,
) -> Figure:
    """The `estimate` ± `margins` over `x`, above the `rug` of the fitted values."""
    axes = new_axes(options, 1, 1, (5.2, 3.3))[0]
    axes.axhline(0, color=INK, linewidth=0.6)
    axes.fill_between(
        x, estimate - margins, estimate + margins, color=LINE, alpha=0.2, linewidth=0, gid="band"
    )
    axes.plot(x, estimate, color=LINE, linewidth=2, gid="estimate")
    if smooth.cyclic:
        start, end = smooth.span
        rug = np.where((rug < start) | (rug > end), start + (rug - start) % (end - start), rug)
    along_bottom = axes.get_xaxis_transform()
    axes.vlines(rug, 0, 0.025, transform=along_bottom, color=MUTED, linewidth=0.5, alpha=0.6, gid="rug")
    axes.margins(x=0.02, y=0.08)
    tidy(axes, smooth.variable, label)
    if options.limits is not None:
        axes.set_ylim(*options.limits)
    return finish([axes], options, smooth.name, [f"Band: {note}  Ticks: the data."])


def draw_levels(
    effect: Grouped, estimate: Floats, margins: Floats, *, label: str, note: str, options: Options
) -> Figure:
    """A panel for each column of `estimate` ± `margins` (levels, width), each sorted on its own."""
    count = effect.blocks
    height = max(0.14 * count, 2.2) if count <= _MOST_NAMED else 3.8
    size = (5.0 if effect.width == 1 else 3.6, height)
    panels = new_axes(options, effect.width, min(effect.width, 3), size)
    for axes, column, values, reach in zip(panels, effect.columns, estimate.T, margins.T, strict=True):
        order = np.argsort(values, kind="stable")
        _draw_sorted(axes, values[order], reach[order])
        tidy(axes, label, effect.variable if count <= _MOST_NAMED else f"{effect.variable}, by rank")
        if count <= _MOST_NAMED:
            names = [_shortened(str(effect.levels[level])) for level in order]
            axes.set_yticks(np.arange(1, count + 1), names, parse_math=False)
        if effect.width > 1:
            axes.set_title(column, color=INK, fontsize=10)
        if options.limits is not None:
            axes.set_xlim(*options.limits)
    notes = [f"Bars: {note}"]
    if count > _MOST_BARS:
        notes.append(f"The line has all {count:,} levels, and {_MOST_BARS} evenly spaced ones have a bar.")
    return finish(panels, options, effect.name, notes)


def _draw_sorted(axes: Any, values: Floats, margins: Floats) -> None:
    count = len(values)
    ranks = np.arange(1, count + 1)
    shown = np.unique(np.linspace(0, count - 1, min(count, _MOST_BARS)).round().astype(int))
    is_few = count <= _MOST_NAMED
    axes.axvline(0, color=INK, linewidth=0.6)
    axes.hlines(
        ranks[shown],
        (values - margins)[shown],
        (values + margins)[shown],
        color=LINE,
        alpha=0.55 if is_few else 0.3,
        linewidth=1.4 if is_few else 0.7,
        gid="bars",
    )
    style = "o" if count <= _MOST_BARS else "-"
    axes.plot(values, ranks, style, color=LINE, linewidth=2, markersize=4 if is_few else 1.8, gid="estimate")


def _shortened(label: str) -> str:
    return label if len(label) <= _LONGEST_LABEL else f"{label[: _LONGEST_LABEL - 1]}…"
