"""Arranging panels into the picture of a field or a mesh. For rank 0 alone."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pdereg.base.arrays import Floats
from pdereg.geometry.simplices import place
from pdereg.plotting import maps
from pdereg.plotting.canvas import INK, Colours, finish, new_axes
from pdereg.plotting.glyphs import Glyphs
from pdereg.plotting.options import Options
from pdereg.plotting.panels import Panel
from pdereg.plotting.patches import Patch
from pdereg.plotting.scenes import scene_in
from pdereg.plotting.slicing import NEAR, Slicing

_MAP_BLUE = "#9fd0f0"  # shading would make a paler solid as grey as its margin


@dataclass(frozen=True, eq=False)
class Caption:
    """The words on a picture: above it, on its colour bar, below it, and what the data are `adjusted` for."""

    title: str
    label: str
    notes: tuple[str, ...] = ()
    adjusted: str = ""


@dataclass(frozen=True, eq=False)
class Stage:
    """What all panels share: the `bounds`, the `skin` in 3D, a solid's `slicing`, and glyphs."""

    bounds: Floats
    skin: Patch | None = None
    slicing: Slicing | None = None
    glyphs: Glyphs | None = None


def draw_field(panels: list[Panel], stage: Stage, caption: Caption, options: Options) -> Figure:
    values = [patch.values for panel in panels for patch in panel.patches] + [panels[0].extremes]
    colours = Colours.of(values, options, "magma_r" if options.kind == "standard_error" else "viridis")
    count = len(panels)
    title = caption.title
    if count == 1 and options.ax is None:
        title = " · ".join(filter(None, [title, panels[0].title]))
    if stage.slicing is not None and count == 1 and options.ax is None:
        axes = new_axes(options, 4, 2, (3.9, 3.4))
        _draw_scene(axes[0], panels[0], stage, colours, options=options, pixels=900)
        _draw_flat_slices(axes[1:], panels[0], stage.slicing, colours, options)
    else:
        columns = _columns(count, stage.bounds)
        axes = new_axes(options, count, columns, panel_size(stage.bounds, 32 if count == 1 else 10))
        for index, (each, panel) in enumerate(zip(axes, panels, strict=True)):
            if stage.skin is None:
                _draw_map(each, panel, stage, colours, options, 1.0 if count == 1 else 0.3)
                _hide_inner_labels(each, index % columns == 0, index + columns >= count)
            else:
                _draw_scene(each, panel, stage, colours, options=options, pixels=1300 if count == 1 else 700)
            if count > 1 or options.ax is not None:
                each.set_title(panel.title, color=INK, fontsize=10)
    dots = [panel.dots for panel in panels if panel.dots is not None]
    colours.add_bar(axes, caption.label if options.label is None else options.label, values + dots)
    return finish(axes, options, title, [*caption.notes, *_legend(panels, stage, caption.adjusted)])


def draw_mesh(skin: Patch, inner: Patch | None, bounds: Floats, title: str, options: Options) -> Figure:
    """The whole `skin`. If the mesh has a margin, that is grey around the `inner` cells of the map."""
    axes = new_axes(options, 1, 1, panel_size(bounds, 32))
    cells = skin if inner is None else inner
    if len(bounds[0]) == 2:
        if inner is not None:
            maps.draw_margin(axes[0], skin)
        maps.draw_cells(axes[0], cells, cells.whole)
        maps.frame(axes[0], skin, bounds, options.geography)
    else:
        with scene_in(axes[0], skin, options.camera, 1100) as scene:
            if inner is None:
                scene.add_mesh(skin)
            else:
                scene.add_margin()
                scene.add_mesh(inner, _MAP_BLUE)
    notes = [] if cells.whole else ["The cells are too small to draw."]
    if inner is not None:
        notes.append("Grey: the margin, which maps leave out.")
    return finish(axes, options, title, notes)


def panel_size(bounds: Floats, area: float) -> tuple[float, float]:
    """The width and height in inches of a panel of about `area` that suits `bounds`."""
    extent = np.maximum(bounds[1] - bounds[0], np.finfo(float).eps * np.ptp(bounds, axis=0).max())
    shape = np.sqrt(np.clip(extent[0] / extent[1], 0.4, 3.5) if len(extent) == 2 else 1.1)
    return float(np.sqrt(area) * shape), float(np.sqrt(area) / shape)


def _columns(count: int, bounds: Floats) -> int:
    width, height = panel_size(bounds, 1)
    rows = max(round(np.sqrt(count * width / height / 1.6)), 1)
    return -(-count // rows)


def _hide_inner_labels(axes: Any, left: bool, bottom: bool) -> None:
    axes.tick_params(labelleft=left, labelbottom=bottom)
    if not left:
        axes.set_ylabel("")
    if not bottom:
        axes.set_xlabel("")


def _draw_map(axes: Any, panel: Panel, stage: Stage, colours: Colours, options: Options, room: float) -> None:
    has_regions = panel.marks is not None and bool(panel.marks.shapes)
    maps.draw_values(axes, panel.patches[0], colours, contours=not has_regions)
    if panel.marks is not None:
        maps.draw_marks(axes, panel.marks, panel.dots, colours, room)
    if stage.glyphs is not None:
        maps.draw_glyphs(axes, stage.glyphs)
    maps.frame(axes, panel.patches[0], stage.bounds, options.geography)


def _draw_flat_slices(
    axes: list[Any], panel: Panel, slicing: Slicing, colours: Colours, options: Options
) -> None:
    for each, axis in zip(axes, (2, 1, 0), strict=True):
        patch = slicing.flattened(panel.patches[axis], axis)
        names = slicing.names(options.geography)
        name = names.pop(axis)
        maps.draw_values(each, patch, colours)
        if panel.marks is not None:
            near = slicing.are_near(panel.marks.points)[:, axis]
            marks = panel.marks.of(near)
            flat = replace(marks, points=np.delete(slicing.measured(marks.points), axis, axis=1))
            maps.draw_marks(each, flat, None if panel.dots is None else panel.dots[near], colours, 0.3)
        maps.frame(each, patch, np.delete(slicing.bounds, axis, axis=1), options.geography, names)
        digits = 3 - int(np.floor(np.log10(np.ptp(slicing.bounds[:, axis]))))
        each.set_title(f"{name} = {round(slicing.through[axis], digits) + 0.0:.10g}", color=INK, fontsize=10)


def _draw_scene(
    axes: Any, panel: Panel, stage: Stage, colours: Colours, options: Options, pixels: int
) -> None:
    assert stage.skin is not None
    with scene_in(axes, stage.skin, options.camera, pixels) as scene:
        nested = len(panel.extremes) > 0
        opacities = _opacities(panel.patches, colours) if nested else np.ones(len(panel.patches))
        for patch, opacity in zip(panel.patches, opacities, strict=True):
            scene.add_values(patch, colours, opacity, flat=stage.slicing is not None)
        if nested or stage.slicing is not None:
            scene.add_glass()
        if panel.marks is not None:
            scene.add_dots(panel.marks.points, panel.dots, colours)


def _opacities(isosurfaces: list[Patch], colours: Colours) -> Floats:
    """The strongest levels are solid, and the weaker ones around them let them show through."""
    floor = 0.0 if colours.low == -colours.high else colours.low
    strengths = np.array([np.abs(patch.values - floor).max(initial=0.0) for patch in isosurfaces])
    shares = strengths / (strengths.max(initial=0.0) or 1.0)
    return np.where(shares > 0.9, 1.0, 0.15 + 0.3 * shares)


def _legend(panels: list[Panel], stage: Stage, adjusted: str) -> list[str]:
    """What the symbols mean."""
    parts = []
    if marks := [panel.marks for panel in panels if panel.marks is not None]:
        shown = round(sum(each.rows.sum() for each in marks))
        count = sum(each.count for each in marks)
        which = "the data" if shown == count else f"{shown:,} of {count:,} observations"
        if panels[0].title:
            which += " closest in time"
        if stage.slicing is not None:
            which += f" within {NEAR:.0%} of a slice"
        if any((each.rows > 1).any() for each in marks):
            which += ", pooled at repeated sites"
        if adjusted:
            which += f", adjusted for the {adjusted}"
        parts.append(f"Dots: {which}.")
    if stage.glyphs is not None and stage.glyphs.diffusion is not None:
        parts.append("Ellipses: diffusion.")
    if stage.glyphs is not None and stage.glyphs.transport is not None:
        parts.append("Arrows: transport.")
    if stage.slicing is not None and stage.slicing.is_tilted:
        parts.append(f"Slices follow the domain's own axes, from {place(stage.slicing.origin)}.")
    patches = [patch for panel in panels for patch in panel.patches]
    if any(np.isnan(patch.values).any() for patch in patches):
        parts.append("Grey: no data.")
    if len(panels[0].extremes):
        levels = ", ".join(f"{level:g}" for level in sorted({p.values[0] for p in patches if len(p.values)}))
        low, high = panels[0].extremes
        if levels:
            parts.append(f"Isosurfaces at {levels}.")
        else:
            parts.append(f"No isosurface: the values run from {low:.4g} to {high:.4g}.")
    return ["  ".join(parts)] if parts else []
