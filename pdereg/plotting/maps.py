"""Drawing in the plane, with matplotlib."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import EllipseCollection, LineCollection, PathCollection, PolyCollection
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from pdereg.base.arrays import Floats
from pdereg.geometry.geography import Geography
from pdereg.plotting.canvas import BLANK, INK, LINE, MUTED, Colours, tidy
from pdereg.plotting.glyphs import Glyphs
from pdereg.plotting.marks import Marks
from pdereg.plotting.patches import Patch
from pdereg.plotting.world import draw_graticule


def frame(
    axes: Any, patch: Patch, bounds: Floats, geography: Geography, names: Sequence[str] | None = None
) -> None:
    """The outline of `patch`, in axes that show `bounds` to scale unless they are very thin.

    `names` are those of a slice's axes, which have no graticule.
    """
    axes.add_collection(
        LineCollection(list(patch.outline), colors=INK, linewidths=0.7, capstyle="round", zorder=3)
    )
    extent = bounds[1] - bounds[0]
    if patch.is_network:  # which may be one straight line
        extent = np.maximum(extent, extent.max() / 10)
        bounds = bounds.mean(axis=0) + np.outer([-0.5, 0.5], extent)
    room = 0.0 if geography.is_globe else 0.025 * extent
    lower, upper = bounds[0] - room, bounds[1] + room
    axes.set(xlim=(lower[0], upper[0]), ylim=(lower[1], upper[1]))
    axes.set_aspect("equal" if extent.max() < 15 * extent.min() else "auto")
    tidy(axes, *(names or geography.axis_labels(2)))
    if geography.is_local and names is None:
        draw_graticule(axes, geography)
        return
    # Map coordinates are read in full, so the ticks along x need room for all their digits.
    digits = np.log10(np.abs(bounds[:, 0]).max()) + max(1 - np.log10(extent[0]), 0)
    axes.locator_params(nbins=6, steps=[1, 3, 6, 10] if geography.is_globe else [1, 2, 2.5, 5, 10])
    axes.locator_params("x", nbins=6 if digits < 5 else 4 if extent[0] > extent[1] else 3)
    axes.ticklabel_format(useOffset=False, scilimits=(-4, 9))


def draw_values(axes: Any, patch: Patch, colours: Colours, contours: bool = True) -> None:
    """The field, with or without its `contours`, and grey where it has no estimate."""
    if patch.is_network:
        _draw_lines(axes, patch, colours)
        return
    known = np.isfinite(patch.values)[patch.cells].all(axis=1)
    if not known.all():
        blank = list(patch.points[patch.cells[~known]])
        axes.add_collection(PolyCollection(blank, color=BLANK, linewidths=0.3, rasterized=True))
    if not known.any():
        return
    mesh = Triangulation(patch.points[:, 0], patch.points[:, 1], patch.cells[known])
    values = np.where(np.isfinite(patch.values), patch.values, colours.low)
    axes.tripcolor(mesh, values, shading="gouraud", rasterized=True, gid="field", **colours.style)
    low, high = values[mesh.triangles].min(), values[mesh.triangles].max()
    ticks = MaxNLocator(9).tick_values(colours.low, colours.high)
    levels = [level for level in ticks if low < level < high]
    # Tracing needs a proper mesh, and a flat field has only noise to trace.
    if contours and patch.whole and levels and high - low > 1e-3 * (colours.high - colours.low):
        axes.tricontour(mesh, values, levels, colors="white", linewidths=0.45, linestyles="solid", alpha=0.45)


def _draw_lines(axes: Any, patch: Patch, colours: Colours) -> None:
    """They are as wide as the network leaves room for."""
    ends = patch.points[patch.cells]
    length = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).sum()
    width = float(np.clip(70 * np.ptp(patch.points, axis=0).max() / length, 0.6, 4.0))
    lines = LineCollection(list(ends), linewidths=width, capstyle="round", rasterized=True, gid="field")
    lines.set(array=np.ma.masked_invalid(patch.values[patch.cells].mean(axis=1)), **colours.style)
    lines.set_cmap(lines.get_cmap().with_extremes(bad=BLANK))
    axes.add_collection(lines)


def draw_cells(axes: Any, patch: Patch, edges: bool) -> None:
    """The domain in a plain colour, with or without its `edges`."""
    corners = list(patch.points[patch.cells])
    if patch.is_network:
        axes.add_collection(LineCollection(corners, colors=MUTED, linewidths=0.8))
        if edges:
            axes.scatter(*patch.points.T, s=min(5000 / len(corners), 12), c=INK, linewidths=0, zorder=2.2)
        return
    axes.add_collection(PolyCollection(corners, color="#eef2f5", linewidths=0.3, rasterized=True))
    if edges:
        width = float(np.clip(25 / np.sqrt(len(corners)), 0.08, 0.8))
        axes.triplot(*patch.points.T, patch.cells, color=LINE, linewidth=width)


def draw_margin(axes: Any, patch: Patch) -> None:
    """Grey cells, for those of the map to be drawn over."""
    corners = list(patch.points[patch.cells])
    style: dict[str, Any] = {
        "facecolor": BLANK,
        "edgecolor": MUTED if patch.whole else BLANK,
        "linewidths": 0.3,
    }
    axes.add_collection(PolyCollection(corners, rasterized=True, zorder=0.9, gid="margin", **style))


def draw_marks(axes: Any, marks: Marks, values: Floats | None, colours: Colours, room: float = 1.0) -> None:
    """Dots in the colours of `values`, or plain ones, and the regions' borders. `room` scales their area."""
    if marks.shapes:
        borders = PathCollection(_paths(marks.shapes), facecolors="none", edgecolors="white", gid="regions")
        borders.set(linewidth=0.5, alpha=0.8, zorder=2.5)
        axes.add_collection(borders, autolim=False)
    size = float(np.clip(room * 7000 / max(len(marks.points), 1), 4, 32 * np.sqrt(room)))
    style: dict[str, Any] = {"s": size / 2.5, "c": "white", "edgecolors": INK}
    if values is not None:
        rims = np.where(colours.are_dark(values), BLANK, INK)
        style = {"s": size, "c": colours.clipped(values), "edgecolors": rims.tolist(), **colours.style}
    axes.scatter(*marks.points.T, linewidths=0.1 * np.sqrt(style["s"]), zorder=4, gid="data", **style)


def fill_regions(axes: Any, marks: Marks, values: Floats, colours: Colours) -> None:
    """Each region in the colour of its value."""
    regions = PathCollection(_paths(marks.shapes), edgecolors=INK, linewidths=0.3, gid="regions")
    regions.set(array=values, **colours.style)
    axes.add_collection(regions, autolim=False)


def draw_glyphs(axes: Any, glyphs: Glyphs) -> None:
    """Ellipses whose axes go as the roots of K's eigenvalues, and arrows along b."""
    if glyphs.diffusion is not None:
        squares, directions = np.linalg.eigh(glyphs.diffusion)
        minor, major = (np.sqrt(squares / squares.max()) * 0.55 * glyphs.spacing).T
        angles = np.degrees(np.arctan2(directions[:, 1, 1], directions[:, 0, 1]))
        ellipses = EllipseCollection(
            major, minor, angles, units="xy", offsets=glyphs.points, offset_transform=axes.transData
        )
        ellipses.set(facecolor="none", edgecolor="white", linewidth=0.9, zorder=5, gid="diffusion")
        ellipses.set_path_effects([withStroke(linewidth=1.8, foreground=INK, alpha=0.45)])
        axes.add_collection(ellipses, autolim=False)
    if glyphs.transport is not None:
        scale = np.linalg.norm(glyphs.transport, axis=1).max() / (0.6 * glyphs.spacing)
        shape = {"units": "xy", "width": 0.045 * glyphs.spacing, "angles": "xy", "scale_units": "xy"}
        paint = {"color": "white", "edgecolor": INK, "linewidth": 0.5, "zorder": 6, "gid": "transport"}
        axes.quiver(*glyphs.points.T, *glyphs.transport.T, scale=scale, pivot="mid", **shape, **paint)


def _paths(shapes: list[Any]) -> list[Path]:
    import shapely

    def path(shape: Any) -> Path:
        # Holes are left open only if they wind the other way.
        parts = shapely.orient_polygons(shapely.get_parts(shapely.get_parts(shape)))
        rings = [Path(shapely.get_coordinates(ring), closed=True) for ring in shapely.get_rings(parts)]
        return Path.make_compound_path(*rings)

    return [path(shape) for shape in shapes]
