"""A pyvista plotter that needs no screen."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pdereg.base.errors import InputError

_CHOICE = "VTK_DEFAULT_OPENGL_WINDOW"


@contextmanager
def plotter(pixels: int) -> Iterator[Any]:
    """A square plotter, closed afterwards. Not collective."""
    window = _window_class()
    import pyvista

    # Left to itself, VTK tries X first and complains, and crashes if nothing works.
    if window is not None:
        os.environ[_CHOICE] = window
    try:
        scene = pyvista.Plotter(
            off_screen=True,
            notebook=False,
            window_size=[pixels, pixels],
            theme=pyvista.themes.DocumentTheme(),
        )
    finally:
        if window is not None:
            del os.environ[_CHOICE]
    try:
        scene.disable_anti_aliasing()
        yield scene
    finally:
        scene.close()


def _window_class() -> str | None:
    """The kind of window to ask VTK for, or None to leave the choice to it."""
    if _CHOICE in os.environ or sys.platform != "linux":
        return None
    if _loads("libOSMesa.so.8") or _loads("libOSMesa.so.6"):
        return "vtkOSOpenGLRenderWindow"
    # libEGL alone is only a dispatcher: it draws nothing without a driver.
    if _loads("libEGL.so.1") and (_loads("libEGL_mesa.so.0") or _loads("libEGL_nvidia.so.0")):
        return "vtkEGLRenderWindow"
    if os.environ.get("DISPLAY"):
        return None
    raise InputError(
        "A 3D picture needs OSMesa or EGL, and this system has neither. Install one (on Debian or Ubuntu: "
        "apt-get install libosmesa6), or use write('fit.xdmf') and open that in ParaView."
    )


def _loads(library: str) -> bool:
    try:
        ctypes.CDLL(library)
    except OSError:
        return False
    return True
