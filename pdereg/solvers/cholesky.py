"""A symmetric second-order operator, factorised by MUMPS."""

from petsc4py import PETSc

from pdereg.base.arrays import Floats
from pdereg.base.errors import ConvergenceError
from pdereg.solvers.direct import log_determinant_of
from pdereg.solvers.matrix import Matrix, dense, options, take_dense

_OPTIONS = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_6": 0,
    "mat_mumps_icntl_14": 50,
    "mat_mumps_icntl_33": 1,
}
_ORDERINGS = {1: 2, 2: 2, 3: 5}  # on triangles METIS takes longer than its ordering saves


class Cholesky:
    """Analyses the pattern once. All of it is collective."""

    def __init__(self, cell_dim: int) -> None:
        self._options = _OPTIONS | {"mat_mumps_icntl_7": _ORDERINGS[cell_dim]}
        self._pc: PETSc.PC | None = None

    def update(self, matrix: Matrix) -> None:
        """Factorise `matrix`, which has the same pattern every time."""
        if self._pc is not None:
            matrix.fill(self._pc.getOperators()[0])
        else:
            mat = matrix.to_petsc()
            mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
            self._pc = PETSc.PC().create(mat.comm)
            self._pc.setOperators(mat)
            mat.destroy()
            with options(self._options) as prefix:
                self._pc.setOptionsPrefix(prefix)
                self._pc.setFromOptions()
                self._pc.setUp()
        self._pc.setUp()
        if (status := self._pc.getFactorMatrix().getMumpsInfog(1)) < 0:
            self._pc.destroy()
            self._pc = None
            raise ConvergenceError(f"MUMPS failed with status {status} on the PDE's own matrix.")

    def solve(self, right: Floats) -> Floats:
        assert self._pc is not None
        source = dense(self._pc.comm, right)
        target = source.duplicate()
        self._pc.matApply(source, target)
        source.destroy()
        return take_dense(target)

    def log_determinant(self) -> float:
        return log_determinant_of(self._pc)
