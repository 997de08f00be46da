"""The program in which gmsh runs. It imports nothing of pdereg, so that it starts quickly and without MPI.

It reads pickled (job, options, arguments) from its input, and answers each with (result, error).
"""

import os
import pickle
import signal
import sys
import threading
import time
from typing import Any

import numpy as np

_QUIET = {"General.Terminal": 0, "General.AbortOnError": 2}
# gmsh's numbers for the types of element.
_TRIANGLE = 2
_TETRAHEDRON = 4


def _fill(gmsh: Any, nodes: Any, facets: Any, shells: Any, parts: list[list[int]], background: Any) -> Any:
    """The nodes and cells inside a boundary, given as a `Skin` holds it. Its nodes keep their rows."""
    dim = nodes.shape[1]
    add = _add_polygons if dim == 2 else _add_solids
    add(gmsh, nodes, facets, shells, parts)
    if background is not None:
        _add_background(gmsh, *background)
    gmsh.model.mesh.generate(dim)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    all_nodes = np.full((int(tags.max()), dim), nodes[0])
    all_nodes[tags - 1] = coordinates.reshape(-1, 3)[:, :dim]
    cells = gmsh.model.mesh.getElementsByType(_TRIANGLE if dim == 2 else _TETRAHEDRON)[1]
    return all_nodes, cells.astype(np.int64).reshape(-1, dim + 1) - 1


def _add_polygons(gmsh: Any, nodes: Any, facets: Any, shells: Any, parts: list[list[int]]) -> None:
    geo = gmsh.model.geo
    for tag, (x, y) in enumerate(nodes.tolist(), start=1):
        geo.addPoint(x, y, 0, tag=tag)
    for tag, (start, end) in enumerate((facets + 1).tolist(), start=1):
        geo.mesh.setTransfiniteCurve(geo.addLine(start, end, tag), 2)
    for rings in parts:
        geo.addPlaneSurface([geo.addCurveLoop(np.flatnonzero(shells == ring) + 1) for ring in rings])
    geo.synchronize()
    # The nodes of the boundary keep their numbers.
    for tag, (x, y) in enumerate(nodes.tolist(), start=1):
        gmsh.model.mesh.addNodes(0, tag, [tag], [x, y, 0])


def _add_solids(gmsh: Any, nodes: Any, facets: Any, shells: Any, parts: list[list[int]]) -> None:
    geo = gmsh.model.geo
    added = np.zeros(len(nodes), dtype=bool)
    for part in parts:
        loops = []
        for shell in part:
            triangles = facets[shells == shell]
            new = np.unique(triangles[~added[triangles]])
            added[new] = True
            surface = gmsh.model.addDiscreteEntity(2)
            gmsh.model.mesh.addNodes(2, surface, new + 1, nodes[new].ravel())
            gmsh.model.mesh.addElementsByType(surface, _TRIANGLE, [], triangles.ravel() + 1)
            loops.append(geo.addSurfaceLoop([surface]))
        geo.addVolume(loops)
    geo.synchronize()


def _add_background(gmsh: Any, corners: Any, sizes: Any) -> None:
    """Hand over the size as data, so that gmsh never calls back into Python."""
    count, _, dim = corners.shape
    order = [0, 2, 3, 1] if dim == 2 else [0, 4, 6, 2, 1, 5, 7, 3]
    coordinates = np.zeros((count, 3, len(order)))
    coordinates[:, :dim] = corners[:, order].transpose(0, 2, 1)
    view = gmsh.view.add("pdereg size")
    data = np.hstack([coordinates.reshape(count, -1), sizes[:, order]])
    gmsh.view.addListData(view, "SQ" if dim == 2 else "SH", count, data.ravel())
    field = gmsh.model.mesh.field.add("PostView")
    gmsh.model.mesh.field.setNumber(field, "ViewTag", view)
    gmsh.model.mesh.field.setAsBackgroundMesh(field)


def _read(gmsh: Any, path: str) -> Any:
    """A file's nodes, its blocks of elements, and the (dimension, tag) of each named group.

    A block has a dimension, the corners of its elements, whether they have more nodes, and its groups.
    """
    gmsh.merge(path)
    model = gmsh.model
    is_switched = gmsh.option.getNumber("Mesh.SwitchElementTags")
    numbers, coordinates, _ = model.mesh.getNodes()
    order = np.argsort(numbers)
    numbers = numbers[order]
    blocks = []
    names: dict[str, tuple[int, int]] = {}
    for dim, entity in model.getEntities():
        found = [entity] if is_switched else model.getPhysicalGroupsForEntity(dim, entity)
        groups = [abs(int(group)) for group in found if group]
        names |= {model.getPhysicalName(dim, group): (dim, group) for group in groups}
        for kind, _, members in zip(*model.mesh.getElements(dim, entity), strict=True):
            *_, count, _, corners = model.mesh.getElementProperties(kind)
            rows = np.searchsorted(numbers, members).reshape(-1, count)
            blocks.append((dim, rows[:, :corners], count > corners, groups))
    names.pop("", None)
    return coordinates.reshape(-1, 3)[order], blocks, names


_JOBS: dict[str, Any] = {"fill": _fill, "read": _read}


def _answer(job: str, options: dict[str, float], arguments: tuple[Any, ...]) -> Any:
    try:
        import gmsh
    except OSError as error:
        raise ImportError(
            f"gmsh cannot be loaded ({error}). It needs libGLU, libXcursor, libXft and libXinerama."
        ) from None
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        for name, value in (_QUIET | options).items():
            gmsh.option.setNumber(name, value)
        return _JOBS[job](gmsh, *arguments)
    finally:
        gmsh.finalize()


def _leave_with(parent: int) -> None:
    """A parent that is killed cannot stop this process, and gmsh reads no input while it works."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os.kill(os.getpid(), signal.SIGKILL)


def _serve(parent: int, pipe: int) -> None:
    threading.Thread(target=_leave_with, args=(parent,), daemon=True).start()
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # With nobody to answer, it ends in silence.
    answers = os.fdopen(pipe, "wb")
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr, attr-defined]
        request = pickle.load(sys.stdin.buffer)
        answer: tuple[Any, Exception | None]
        try:
            answer = (_answer(*request), None)
        except Exception as error:
            answer = (None, error)
        pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()
        del request, answer


if __name__ == "__main__":
    _serve(*map(int, sys.argv[1:]))
