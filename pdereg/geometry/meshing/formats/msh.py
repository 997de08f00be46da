"""gmsh's files, in any version. The tags are the physical groups."""

import re
import tempfile
from pathlib import Path

import numpy as np

from pdereg.base.errors import InputError
from pdereg.geometry.meshing.formats.contents import CellGroup, Contents
from pdereg.geometry.meshing.formats.others import read_with_meshio
from pdereg.geometry.meshing.gmsh_process import run_gmsh

_HEAD_BYTES = 2**16


def read_msh(path: Path) -> Contents:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if head.startswith(b"("):  # Fluent has the same suffix.
        return read_with_meshio("ansys", path)
    # gmsh would run any other text as a script.
    if not head.startswith((b"$MeshFormat", b"$NOD", b"$Comments")):
        raise InputError("is not a gmsh mesh: it does not begin with $MeshFormat. Write it again.")
    # Before version 3 each element has a group, but gmsh keeps one for each entity. So the groups become the entities.
    is_old = head.startswith(b"$NOD") or re.search(rb"\$MeshFormat\s+[12]", head) is not None
    with tempfile.TemporaryDirectory() as folder:
        # gmsh also runs a script that has the file's name and .opt, so it sees the file with nothing beside it.
        alone = Path(folder, "mesh.msh")
        alone.symlink_to(path.resolve())
        nodes, found, names = run_gmsh("read", {"Mesh.SwitchElementTags": int(is_old)}, str(alone))
    blocks = []
    for dim, corners, is_curved, groups in found:
        blocks += [CellGroup(dim, corners, np.full(len(corners), group), is_curved) for group in groups]
        if not groups:
            blocks.append(CellGroup(dim, corners, None, is_curved))
    return Contents(nodes, blocks, names)
