"""Drawing in space: pyvista renders a scene, and the image goes into matplotlib axes."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.geometry.meshing.cloud_axes import CloudAxes
from pdereg.plotting.canvas import BLANK, INK, LINE, MUTED, Colours
from pdereg.plotting.offscreen import plotter
from pdereg.plotting.patches import Patch

_THICKNESS = 0.3  # of its length: how thick a thin solid is drawn
_MATTE = {"ambient": 0.55, "diffuse": 0.5, "specular": 0.0, "show_scalar_bar": False}


class Scene:
    """Things in space, seen from one direction. It is scaled to unit size, as OpenGL has single precision."""

    def __init__(self, renderer: Any, skin: Patch, camera: Floats, pixels: int) -> None:
        self._renderer = renderer
        self._skin = skin
        self._pixels = pixels
        self._stretch, self._factors = _exaggeration(skin)
        stretched = skin.points @ self._stretch
        self._centre = (stretched.min(axis=0) + stretched.max(axis=0)) / 2
        self._size = np.linalg.norm(np.ptp(stretched, axis=0))
        azimuth, elevation = np.radians(camera)
        heading = np.array([np.cos(azimuth), np.sin(azimuth)])
        towards = np.append(np.cos(elevation) * heading, np.sin(elevation))
        right = np.array([-np.sin(azimuth), np.cos(azimuth), 0.0])
        self._view = np.array([right, np.cross(towards, right), towards])

    def add_values(self, patch: Patch, colours: Colours, opacity: float = 1.0, flat: bool = False) -> None:
        """A patch in the colours of its values. A `flat` one is hardly shaded, to match the colour bar."""
        if len(patch.cells):
            light: dict[str, Any] = {"ambient": 0.8, "diffuse": 0.22} if flat else {"smooth_shading": True}
            if patch.is_network:
                light = {"lighting": False, "line_width": 5}
            style = _MATTE | light | _painted(patch.values, colours)
            self._renderer.add_mesh(self._surface(patch), opacity=opacity, **style)
            if flat:
                self._add_lines(patch.outline, INK)

    def add_mesh(self, patch: Patch, colour: str = "#eef2f5") -> None:
        """A patch in a plain colour, with its edges if it is whole."""
        if patch.is_network:
            self._add_lines(patch.points[patch.cells], INK)
            return
        self._renderer.add_mesh(
            self._surface(patch), color=colour, show_edges=patch.whole, edge_color=LINE, **_MATTE
        )

    def add_margin(self) -> None:
        """The skin as a grey cage, through which the map shows."""
        surface = self._surface(self._skin)
        self._renderer.add_mesh(surface, color=MUTED, opacity=0.1, **_MATTE)
        self._renderer.add_mesh(surface, style="wireframe", color=MUTED, opacity=0.3, lighting=False)

    def add_glass(self) -> None:
        """The skin as a faint shell, with its sharp edges."""
        surface = self._surface(self._skin)
        self._renderer.add_mesh(surface, color="#a9b8c8", opacity=0.1, smooth_shading=True, **_MATTE)
        edges = surface.extract_feature_edges(75, non_manifold_edges=False, manifold_edges=False)
        if edges.n_cells and self._skin.whole:
            # Short creases are accidents of the mesh, and would look like scratches.
            edges = edges.connectivity().compute_cell_sizes(area=False, volume=False)
            chains = edges.cell_data["RegionId"]
            long = np.bincount(chains, edges.cell_data["Length"])[chains] > 0.5
            if long.any():
                self._renderer.add_mesh(
                    edges.extract_cells(long), color=MUTED, line_width=1.5, opacity=0.5, lighting=False
                )

    def add_dots(self, points: Floats, values: Floats | None, colours: Colours) -> None:
        """Small balls in the colours of `values`, or white ones."""
        import pyvista

        if len(points):
            cloud = pyvista.PolyData(self._scaled(points))
            radius = np.clip(0.12 / np.sqrt(len(points)), 0.003, 0.008)
            ball = pyvista.Sphere(radius=radius, theta_resolution=10, phi_resolution=8)
            style: dict[str, Any] = {"color": "white"}
            if values is not None:
                style = _painted(np.repeat(values, ball.n_points), colours)
            balls = cloud.glyph(geom=ball, scale=False, orient=False)
            self._renderer.add_mesh(balls, **_MATTE | {"ambient": 0.25, "diffuse": 0.8} | style)

    def show(self, axes: Any) -> None:
        """Render into `axes`, cropped to the skin."""
        seen = self._scaled(self._skin.points) @ self._view[:2].T
        lower, upper = seen.min(axis=0) - 0.02, seen.max(axis=0) + 0.02
        middle = (lower + upper) / 2 @ self._view[:2]
        extent = upper - lower
        renderer = self._renderer
        renderer.window_size = np.maximum(self._pixels * extent / extent.max(), 16).astype(int).tolist()
        renderer.enable_parallel_projection()
        renderer.camera_position = [middle + 3 * self._view[2], middle, self._view[1]]
        renderer.camera.parallel_scale = extent[1] / 2
        renderer.camera.clipping_range = (2, 4)
        axes.imshow(renderer.screenshot(return_img=True), interpolation="antialiased", gid="scene")
        axes.set(xticks=[], yticks=[], frame_on=False)
        self._draw_compass(axes)
        if self._factors:
            times = " and ".join(f"{factor:,}" for factor in self._factors)
            note = f"Thickness drawn {times} times too large"
            axes.text(
                0.5, -0.02, note, transform=axes.transAxes, color=MUTED, fontsize=8, ha="center", va="top"
            )

    def _draw_compass(self, axes: Any) -> None:
        place = {"xycoords": "axes fraction", "textcoords": "offset points", "annotation_clip": False}
        line = {"arrowstyle": "-", "color": MUTED, "linewidth": 0.8, "shrinkA": 0, "shrinkB": 0}
        text = {"color": MUTED, "fontsize": 8, "ha": "center", "va": "center"}
        for name, direction in zip("xyz", self._view[:2].T, strict=True):
            if np.linalg.norm(direction) > 0.3:
                axes.annotate(name, (0.03, 0.06), 24 * direction, arrowprops=line, **place, **text)

    def _add_lines(self, segments: Floats, colour: str) -> None:
        import pyvista

        if len(segments):
            lines = pyvista.line_segments_from_points(self._scaled(segments.reshape(-1, 3)))
            self._renderer.add_mesh(lines, color=colour, line_width=1.5, lighting=False)

    def _scaled(self, points: Floats) -> Floats:
        return (points @ self._stretch - self._centre) / self._size

    def _surface(self, patch: Patch) -> Any:
        import pyvista

        if patch.is_network:
            lines = np.column_stack([np.full(len(patch.cells), 2), patch.cells])
            return pyvista.PolyData(self._scaled(patch.points), lines=lines.ravel())
        surface = pyvista.PolyData.from_regular_faces(self._scaled(patch.points), patch.cells)
        # This turns all triangles the same way, which shading and sharp edges depend on.
        return surface.compute_normals(cell_normals=False, consistent_normals=True)


@contextmanager
def scene_in(axes: Any, skin: Patch, camera: Floats, pixels: int) -> Iterator[Scene]:
    """A scene around `skin` to add things to, which is then shown in `axes`."""
    with plotter(pixels) as renderer:
        scene = Scene(renderer, skin, camera, pixels)
        yield scene
        scene.show(axes)


def _exaggeration(skin: Patch) -> tuple[Floats, list[int]]:
    """A map (3, 3) that thickens a thin solid until its layers show, and its factors of one digit each."""
    axes = CloudAxes.of(skin.points)
    is_open = skin.is_network or (skin.whole and len(skin.outline) > 0)
    if is_open or not axes.is_thin or axes.flat.any():
        return np.eye(3), []
    wanted = np.where(axes.short, _THICKNESS * axes.extents.max() / axes.extents, 1)
    factors = np.array([round(float(f"{factor:.1g}")) for factor in wanted])
    return axes.directions * factors @ axes.directions.T, sorted(set(factors[axes.short].tolist()))


def _painted(values: Floats, colours: Colours) -> dict[str, Any]:
    shares = (colours.clipped(values) - colours.low) / (colours.high - colours.low)
    return {"scalars": shares, "clim": (0, 1), "cmap": colours.cmap, "nan_color": BLANK}
