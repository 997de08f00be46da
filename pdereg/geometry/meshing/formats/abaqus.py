"""Abaqus input files. The tags number the element sets from 1.

meshio keeps only the last section of nodes, gives sets to the wrong elements, and lacks the types for diffusion.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pdereg.base.arrays import Integers
from pdereg.base.errors import InputError, warn
from pdereg.geometry.meshing.formats.contents import CellGroup, Contents

# A pattern for each family of elements, and by the digits in it their shape and number of nodes.
_FACES = {"3": ("tri", 3), "6": ("tri", 6), "4": ("quad", 4), "8": ("quad", 8), "9": ("quad", 9)}
_SOLIDS = {4: "tet", 10: "tet", 5: "pyramid", 6: "wedge", 15: "wedge", 8: "hex", 20: "hex", 27: "hex"}
_FAMILIES = {
    r"[AD]?C3D(\d+)": {str(count): (shape, count) for count, shape in _SOLIDS.items()},
    r"(?:CPS|CPE|D?CAX|[AD]C2D|M3D|R3D|STRI|D?S)(\d)": _FACES,
    r"(?:T[23]D|DC1D|R2D)(\d)": {"2": ("line", 2), "3": ("line", 3)},
    r"B[23](\d)": {"1": ("line", 2), "2": ("line", 3), "3": ("line", 2)},
}
_DEEPEST_INCLUDE = 8


class _Section(NamedTuple):
    keyword: str
    options: dict[str, str]
    lines: list[str]

    def words(self) -> list[str]:
        return [word.strip() for word in ",".join(self.lines).split(",") if word.strip()]


def read_abaqus(path: Path) -> Contents:
    sections = _sections(path)
    _require_one_part(sections)
    # Later nodes, such as the reference points of an assembly, are numbered anew.
    last = max((i for i, section in enumerate(sections) if section.keyword == "ELEMENT"), default=0)
    lines = [line for section in sections[:last] if section.keyword == "NODE" for line in section.lines]
    if not lines:
        raise InputError("has no *NODE before an *ELEMENT. Generate the mesh before writing it.")
    table = np.array([[*line.rstrip(", ").split(","), "0"][:4] for line in lines], dtype=float)
    table = table[np.argsort(table[:, 0])]
    elements = [_elements(section) for section in sections if section.keyword == "ELEMENT"]
    sets = _element_sets(sections)

    blocks = []
    names: dict[str, tuple[int, int]] = {}
    for shape, ids, members in elements:
        rows = np.searchsorted(table[:, 0], members).clip(max=len(table) - 1)
        if (missing := members[table[rows, 0] != members]).size:
            raise InputError(f"has no node {missing[0]}, which an element uses. Write it again.")
        blocks.append(whole := CellGroup.of(shape, rows, None))
        for tag, (name, listed) in enumerate(sets.items(), start=1):
            if len(corners := whole.corners[np.isin(ids, listed)]):
                blocks.append(whole._replace(corners=corners, tags=np.full(len(corners), tag)))
                names[name] = max(names.get(name, (0, tag)), (whole.dim, tag))
    if any(section.keyword == "SURFACE" for section in sections):
        warn("The surfaces of an Abaqus file are not read, so they give no facet a tag.")
    return Contents(table[:, 1:], blocks, names)


def _lines(path: Path, depth: int = 0) -> Iterator[str]:
    for line in map(str.strip, path.read_text(errors="replace").splitlines()):
        if line.upper().startswith("*INCLUDE"):
            if depth == _DEEPEST_INCLUDE:
                raise InputError("includes itself. Remove that *INCLUDE.")
            yield from _lines(path.parent / line.partition("=")[2].strip(' "'), depth + 1)
        elif line and not line.startswith("**"):
            yield line


def _sections(path: Path) -> list[_Section]:
    sections = [_Section("", {}, [])]
    for line in _lines(path):
        if line.startswith("*"):
            keyword, *options = line[1:].split(",")
            pairs = [option.partition("=") for option in options]
            named = {name.strip().upper(): value.strip(' "') for name, _, value in pairs}
            sections.append(_Section(keyword.strip().upper(), named, []))
        else:
            sections[-1].lines.append(line)
    return sections


def _require_one_part(sections: list[_Section]) -> None:
    keywords = [section.keyword for section in sections]
    is_moved = any(section.lines for section in sections if section.keyword in ("INSTANCE", "SYSTEM"))
    if keywords.count("PART") > 1 or keywords.count("INSTANCE") > 1 or is_moved:
        raise InputError("has several parts, or one that is moved. Write it without parts and assemblies.")


def _elements(section: _Section) -> tuple[str, Integers, Integers]:
    """Their shape, their ids (m,) and the ids (m, k) of their nodes, corners first."""
    kind = section.options.get("TYPE", "").upper()
    for pattern, shapes in _FAMILIES.items():
        if (match := re.match(pattern, kind)) and match[1] in shapes:
            shape, count = shapes[match[1]]
            table = np.array(section.words(), dtype=np.int64).reshape(-1, count + 1)
            return shape, table[:, 0], table[:, [1, 3, 2]] if (shape, count) == ("line", 3) else table[:, 1:]
    raise InputError(f"has cells of type {kind!r}. Mesh it with triangles or tetrahedra.")


def _element_sets(sections: list[_Section]) -> dict[str, Integers]:
    """The ids in each set. Those of *ELSET come first, since meshers name the others after their own entities."""
    members: dict[str, list[Integers]] = {}
    spellings: dict[str, tuple[bool, str]] = {}
    for section in sections:
        if section.keyword not in ("ELEMENT", "ELSET") or not (name := section.options.get("ELSET")):
            continue
        ids = members.setdefault(name.upper(), [np.empty(0, dtype=np.int64)])
        if section.keyword == "ELEMENT":
            ids.append(_elements(section)[1])
        elif "GENERATE" in section.options:
            for line in section.lines:
                first, last, step = [*map(int, line.rstrip(", ").split(",")), 1][:3]
                ids.append(np.arange(first, last + 1, step))
        else:
            words = section.words()
            ids.append(np.array([word for word in words if word.isdigit()], dtype=np.int64))
            ids += [part for word in words if not word.isdigit() for part in members[word.strip('"').upper()]]
        if "INTERNAL" not in section.options:
            spellings.setdefault(name.upper(), (section.keyword == "ELEMENT", name))
    ordered = sorted(spellings.values(), key=lambda spelling: spelling[0])
    return {name: np.concatenate(members[name.upper()]) for _, name in ordered}
