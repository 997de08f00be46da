"""Using gmsh in silence, and without disturbing a session that the user has open."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

_QUIET = {"General.Terminal": 0, "General.AbortOnError": 2}


@contextmanager
def gmsh_model(options: Mapping[str, float]) -> Iterator[Any]:
    """The gmsh module, with an empty current model and these options. All is put back afterwards."""
    try:
        import gmsh
    except OSError as error:
        raise ImportError(
            f"gmsh cannot be loaded ({error}). It needs libGLU, libXcursor, libXft and libXinerama."
        ) from None

    with ExitStack() as undo:
        if not gmsh.isInitialized():
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            undo.callback(gmsh.finalize)
        for name, value in {**_QUIET, **options}.items():
            undo.callback(gmsh.option.setNumber, name, gmsh.option.getNumber(name))
            gmsh.option.setNumber(name, value)
        undo.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
        gmsh.model.add("pdereg")
        undo.callback(gmsh.model.remove)
        undo.callback(_remove_other_views, gmsh, set(gmsh.view.getTags()))
        yield gmsh


def _remove_other_views(gmsh: Any, keep: set[int]) -> None:
    for view in set(gmsh.view.getTags()) - keep:
        gmsh.view.remove(view)
