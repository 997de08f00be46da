"""A domain's function spaces, which all its models share, since each takes MPI communicators."""

from threading import Lock
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

from dolfinx import fem, la

from pdereg.base.arrays import Floats, Integers
from pdereg.base.parallel import anywhere
from pdereg.geometry.meshed import MeshedDomain


class SharedFunctions:
    """The functions and the matrices of one DOLFINx `space`. All of it is collective."""

    def __init__(self, space: Any) -> None:
        self.space = space
        self._functions: WeakSet[fem.Function] = WeakSet()
        self._matrix: la.MatrixCSR | None = None
        self._lock = Lock()

    def function(self, name: str = "f") -> fem.Function:
        """A new one that is 0. A copy shares its communicators with the original."""
        sibling = next(iter(self._functions), None)
        if anywhere(self.space.mesh.comm, sibling is None):
            # Ranks collect garbage at different times, and what lingers on some has other communicators.
            self._functions.clear()
            function = fem.Function(self.space)
        else:
            function = sibling.copy()  # type: ignore[union-attr]
            function.x.array[:] = 0.0
        function.name = name
        self._functions.add(function)
        return function

    def layout(self, form: Any) -> la.MatrixCSR:
        """The space's one matrix, for its pattern. The first compiled `form` must cover all cells."""
        if self._matrix is None:
            self._matrix = fem.create_matrix(form)
        return self._matrix

    def entries(self, form: Any, positions: Integers) -> Floats:
        """The matrix of a compiled `form`, at `positions` among the values of the `layout`."""
        with self._lock:
            matrix = self.layout(form)
            matrix.data[:] = 0.0
            fem.assemble_matrix(matrix, form)
            matrix.scatter_reverse()
            return matrix.data[positions]


_SPACES: WeakKeyDictionary[MeshedDomain, dict[Any, SharedFunctions]] = WeakKeyDictionary()


def functions_on(domain: MeshedDomain, element: Any) -> SharedFunctions:
    """`element` is as for `dolfinx.fem.functionspace`. Collective on first use."""
    spaces = _SPACES.setdefault(domain, {})
    if element not in spaces:
        spaces[element] = SharedFunctions(fem.functionspace(domain.mesh, element))
    return spaces[element]
