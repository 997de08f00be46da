"""Imports point one way, and the heavy ones wait until they are needed."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import pdereg

pytestmark = pytest.mark.serial

PACKAGE = Path(pdereg.__file__).parent
BASE = {"_runtime", "arrays", "errors", "noise", "parallel", "progress", "rows", "smoother"}
MAY_IMPORT = {
    **dict.fromkeys(BASE, BASE),
    "geometry": BASE | {"geometry"},
    "physics": BASE | {"geometry", "physics"},
    "solvers": BASE | {"geometry", "physics", "solvers"},
    "stats": BASE | {"stats"},
    "fitting": BASE | {"geometry", "physics", "solvers", "stats", "fitting"},
    "results": BASE | {"geometry", "physics", "stats", "fitting", "results"},
}


def imports(path):
    """The dotted names that a module imports at its top level."""
    for node in ast.parse(path.read_text()).body:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        names = [name.split(".") for name in imports(path)]
        own = {name[1] for name in names if name[0] == "pdereg"}
        if layer in MAY_IMPORT:
            assert own <= MAY_IMPORT[layer], path
        elif layer not in ("cli", "plotting", "io", "__init__", "__main__"):
            assert not own & {"cli", "plotting", "io"}, path
        if layer == "stats":
            assert not {name[0] for name in names} & {"dolfinx", "ufl", "petsc4py"}, path


def test_heavy_libraries_are_not_imported_up_front():
    code = "import sys, pdereg; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not set(loaded) & {"gmsh", "pandas", "pyvista", "matplotlib", "formulaic", "shapely", "meshio"}
