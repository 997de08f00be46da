"""The form in which every reader returns a file, and which of its arrays are tags."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pdereg.base.arrays import Floats, Integers
from pdereg.base.errors import InputError
from pdereg.geometry.simplices import UNTAGGED

_TAG_WORDS = ("physical", "tag", "marker", "region", "material", "subdomain", "label", "entity", "ref")
_BOOKKEEPING = re.compile("vtk|gmsh:geometrical|(global|pedigree).*id", re.IGNORECASE)
# The dimension and the corners of each shape, under the names of meshio, XDMF and VTK.
_SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "edge": (1, 2),
    "curve": (1, 2),
    "tri": (2, 3),
    "triangle": (2, 3),
    "quad": (2, 4),
    "quadrilateral": (2, 4),
    "tet": (3, 4),
    "tetra": (3, 4),
    "tetrahedron": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hex": (3, 8),
    "hexahedron": (3, 8),
}


class CellGroup(NamedTuple):
    """Cells of one shape. A cell may be in several groups.

    Attributes:
        corners: (m, k) rows of the nodes, in VTK's order.
        tags: (m,), or None.
        is_curved: Whether the file gives the cells more nodes than their corners.
    """

    dim: int
    corners: Integers
    tags: Integers | None
    is_curved: bool = False

    @classmethod
    def of(cls, kind: str, members: Integers, tags: Integers | None) -> "CellGroup":
        """From the name of a type of cell, such as 'tetra10', and all nodes (m, k) of each cell."""
        dim, corners = dim_and_corners(kind)
        if members.shape[1] < corners:
            raise InputError(f"has cells of type {kind!r} with {members.shape[1]} nodes. Write it again.")
        return cls(dim, np.asarray(members[:, :corners], dtype=np.int64), tags, members.shape[1] > corners)


class Contents(NamedTuple):
    nodes: Floats
    blocks: list[CellGroup]
    names: dict[str, tuple[int, int]]


def dim_and_corners(kind: str) -> tuple[int, int]:
    """The dimension and the number of corners of a type of cell. All formats list the corners first."""
    for word in re.findall("[a-z]+", kind.lower()):
        if word in _SHAPES:
            return _SHAPES[word]
    raise InputError(f"has cells of type {kind!r}. Mesh it with triangles or tetrahedra.")


def tag_array_name(arrays: Mapping[str, Any], count: int) -> str | None:
    """That of the array of whole numbers that is named like tags, or else of the first of an integer type."""
    arrays = {
        name: np.asarray(values)
        for name, values in arrays.items()
        if np.size(values) == count and not _BOOKKEEPING.match(name)
    }
    named = [name for word in _TAG_WORDS for name in arrays if _has_word(name, word)]
    whole = [name for name in named if arrays[name].dtype.kind in "iuf" and not (arrays[name] % 1).any()]
    return next(iter(whole + [name for name in arrays if arrays[name].dtype.kind in "iu"]), None)


def tags_among(arrays: Mapping[str, Any], count: int) -> Integers | None:
    """The tags (count,) in one of a file's cell arrays, if any holds tags."""
    name = tag_array_name(arrays, count)
    if name is None:
        return None
    tags = np.asarray(arrays[name]).ravel().astype(np.int64)
    return np.where(tags == 0, UNTAGGED, tags) if name == "gmsh:physical" else tags


def _has_word(name: str, word: str) -> bool:
    """'CellTags', 'meshtags' and 'tag_id' have the word 'tag', but 'voltage' and 'stage' do not."""
    words = re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)
    return any(re.fullmatch(f"(cell|facet|mesh)?{word}(id)?s?", one.lower()) for one in words)
