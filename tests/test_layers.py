"""The shape of the package: imports point one way, private names stay private, and a name has one meaning."""

import ast
import subprocess
import sys
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import pdereg

pytestmark = pytest.mark.serial

PACKAGE = Path(pdereg.__file__).parent
# From the bottom up. A layer may import only those before it.
LAYERS = [
    *(
        "_runtime",
        "base",
        "tables",
        "smoother",
        "stats",
        "effects",
        "geometry",
        "physics",
        "solvers",
        "inputs",
        "formulas",
    ),
    *("estimation", "results", "models", "io", "plotting", "datasets", "domain", "field", "term_effect"),
    *(
        "coefficient",
        "fit_figures",
        "fit",
        "keeping",
        "named_fields",
        "quantiles",
        "density",
        "principal_components",
        "loading",
    ),
    *("model", "automatic", "sklearn", "cli", "__init__", "__main__"),
]


def dotted(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


TREES = {dotted(path): ast.parse(path.read_text()) for path in sorted(PACKAGE.rglob("*.py"))}


def imported_names(tree):
    """Every dotted name that a module imports: at the top, inside functions, or for typing."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import would go unseen"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def home_of(name):
    """The module that a dotted name is, or is defined in."""
    parent = name.rpartition(".")[0]
    return next(one for one in (name, f"{name}.__init__", parent, f"{parent}.__init__") if one in TREES)


def own_imports(tree):
    return {home_of(name) for name in imported_names(tree) if name.split(".")[0] == "pdereg"}


def test_hidden_imports_are_seen():
    source = "if TYPE_CHECKING:\n    from pdereg.fit import Fit\ndef f():\n    from pdereg import model, load"
    assert own_imports(ast.parse(source)) == {"pdereg.fit", "pdereg.model", "pdereg.__init__"}


def test_no_circle_of_imports():
    graph = {module: own_imports(tree) for module, tree in TREES.items()}
    assert set(TopologicalSorter(graph).static_order()) == set(TREES)


def test_imports_point_down():
    def height(module):
        return LAYERS.index(module.split(".")[1])

    for module, tree in TREES.items():
        assert [other for other in own_imports(tree) if height(other) > height(module)] == [], module


def test_the_statistics_know_no_finite_elements():
    for module, tree in TREES.items():
        if module.startswith("pdereg.stats."):
            libraries = {name.split(".")[0] for name in imported_names(tree)}
            assert not libraries & {"dolfinx", "basix", "ufl", "petsc4py"}, module


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_attributes(tree):
    """Those that a module gives to its own classes."""
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
            yield node.target.id
        elif (
            isinstance(node, ast.Attribute)
            and isinstance(node.ctx, ast.Store)
            and ast.unparse(node.value) == "self"
        ):
            yield node.attr


def test_no_module_touches_the_private_names_of_another():
    # Named tuples have the first three. DOLFINx takes and compares some objects only in their C++ form.
    foreign = {"_asdict", "_fields", "_replace", "_cpp_object"}
    for module, tree in TREES.items():
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        assert set(filter(is_private, used)) - set(private_attributes(tree)) - foreign == set(), module
        imported = [name for name in imported_names(tree) if name not in TREES]
        assert [name for name in imported if is_private(name.rpartition(".")[2])] == [], module


def test_a_name_is_defined_once():
    homes = defaultdict(list)
    for module, tree in TREES.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef | ast.FunctionDef):
                homes[node.name].append(module)
            elif isinstance(node, ast.TypeAlias):
                homes[node.name.id].append(module)
    del homes["run"]  # each command has one
    assert {name: found for name, found in homes.items() if len(found) > 1 and not is_private(name)} == {}


def test_heavy_libraries_are_not_imported_up_front():
    code = "import sys; from pdereg import *; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not set(loaded) & {"gmsh", "pandas", "pyvista", "matplotlib", "formulaic", "shapely", "meshio"}
    # SciPy loads these on first use, if only `scipy` is imported.
    assert not set(loaded) & {"scipy.optimize", "scipy.interpolate"}
