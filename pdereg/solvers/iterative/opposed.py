"""Two fields that move against each other, so that the data see little or nothing. All of it is collective.

Only the two penalties hold such a move, which is why correcting one field at a time cannot find it. Let c be
in the basis of the *guest*, and T c the field of the *host* that is most like it at the data. With k for
either, write sₖAₖ ≈ aₖL + bₖM. The subproblem is the system restricted to

    f_guest = c,   g_guest = a_guest·γ + e_guest∘c,   f_host = −Tc,   g_host = −T(a_host·γ + e_host∘c),

where e is the part of the vector b that is at right angles to a. In (c, γ) that is the system of one field, with
A = Σ aₖsₖAₖ and M = Σ aₖ²M, and the density Σ eₖ² in place of data. Wave by wave, the sum of its inverse and
those of the two lone fields is within a factor of 2 of the whole inverse, whatever the weights.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array, diags_array, eye_array, kron

from pdereg.base.arrays import Floats
from pdereg.solvers.iterative.preconditioner import BlockPreconditioner
from pdereg.solvers.iterative.subproblems import LoneField, Subproblem
from pdereg.solvers.matrix import Matrix, sparse_product
from pdereg.solvers.operators import Operators
from pdereg.solvers.system import MixedSystem

_NEXT_TO_NONE = 1e-150  # stands in for no data at all, since shares are taken of their weight
_STEPS = 3  # of descent, for the local mean of a covariate


def opposable(fields: list[LoneField]) -> Iterator[tuple[LoneField, LoneField]]:
    """The pairs of a host and a guest, where the host's basis holds the guest's."""
    for pair in combinations(fields, 2):
        for host, guest in (pair, pair[::-1]):
            in_space = host.term.transfer is None or host.operators.dofs is guest.operators.dofs
            time = host.operators.time
            in_time = time.size == guest.operators.time.size or (
                not guest.operators.has_time and time.initial is None
            )
            if in_space and in_time:
                yield host, guest
                break


class OpposedFields(Subproblem):
    """The subproblem of a `host` and a `guest`."""

    def __init__(self, system: MixedSystem, host: LoneField, guest: LoneField) -> None:
        self._system = system
        self.host = host
        self._guest = guest
        self.is_symmetric = host.is_symmetric and guest.is_symmetric
        self.fixed = guest.fixed
        self.operators: _Blend = _Blend(host.operators, guest.operators)
        self._are_summed = host.term.is_summed and guest.term.is_summed
        self._unmatched = np.zeros(len(guest.fixed))
        if self._are_summed:
            self._carry(np.ones(host.operators.dofs.size))

    def update(self, host_inverse: BlockPreconditioner) -> None:
        """Follow the new setting of the two fields."""
        host, guest, blend = self.host, self._guest, self.operators
        if not self._are_summed:
            self._carry(self._slopes(host_inverse))
        blend.mix(host.root, guest.root)
        self.lam = blend.lam
        gram = blend.time.gram
        self.counts = self._unmatched + blend.spread(blend.springs)[:, 0]
        self.seen = gram * max(blend.dofs.sum(self.counts), _NEXT_TO_NONE) / gram.sum()

    def restricted(self, residual: Floats) -> Floats:
        """Its own residual, from that of the whole system (2, N, k)."""
        guest = residual[:, self._guest.rows]
        host = -np.stack([self._carrier.transposed(part) for part in residual[:, self.host.rows]])
        (a_host, a_guest), (e_host, e_guest) = self.operators.along, self.operators.across
        first = host[0] + guest[0] + e_host * host[1] + e_guest * guest[1]
        return np.stack([first, a_host * host[1] + a_guest * guest[1]])

    def extended(self, correction: Floats) -> Floats:
        """The whole system's (2, N, k) for its own (c, γ): the transpose of `restricted`."""
        c, gamma = correction
        (a_host, a_guest), (e_host, e_guest) = self.operators.along, self.operators.across
        whole = np.zeros((2, self._system.coefficients.size, c.shape[1]))
        whole[:, self._guest.rows] = c, a_guest * gamma + e_guest * c
        whole[:, self.host.rows] = self._carrier @ -c, self._carrier @ -(a_host * gamma + e_host * c)
        return whole

    def _slopes(self, host_inverse: BlockPreconditioner) -> Floats:
        """The host's fit, at its dofs in space, to a guest that is 1: the local mean of the guest's covariate.

        A few steps of descent from the best constant are enough. What they leave is the data's view of the move.
        """
        host, guest = self.host, self._guest
        steps = host.operators.time.size
        covariate = guest.at_data(np.ones((len(guest.fixed), 1)))
        left = covariate
        slopes = np.zeros(host.operators.dofs.size)
        direction = np.ones_like(slopes)
        for step in range(1 + _STEPS):
            if step:
                direction = host_inverse.response(host.load(left)).reshape(-1, steps).mean(axis=1)
            change = host.at_data(np.repeat(direction, steps)[:, None])
            size, gain = self._system.rows.dot(np.hstack([change, left]), host.weights * change[:, 0])
            length = gain / size if size > 0 else 0.0
            slopes += length * direction
            left = left - length * change
        shares = np.divide(left, covariate, out=np.zeros_like(left), where=covariate != 0)[:, 0] ** 2
        self._unmatched = self._system.counts_for(guest.weights * shares)[guest.rows]
        return slopes

    def _carry(self, slopes: Floats) -> None:
        """Make T, which multiplies the guest by `slopes` at the host's dofs in space."""
        host, guest = self.host, self._guest
        steps, guest_steps = host.operators.time.size, guest.operators.time.size
        moves = ~host.fixed.reshape(-1, steps)[:, -1]
        in_space = csr_array(diags_array(slopes * moves) @ self._embedding())
        in_time = eye_array(steps) if steps == guest_steps else csr_array(np.ones((steps, 1)))
        carrier = csr_array(diags_array(1.0 * ~host.fixed) @ kron(in_space, in_time, format="csr"))
        self._carrier = Matrix(host.operators.dofs.comm, carrier, len(guest.fixed))
        self.operators.carry(guest.operators.matrix(in_space))

    def _embedding(self) -> csr_array:
        """This rank's rows of the guest's basis in space, at the host's dofs."""
        guest = self._guest
        dofs = self.host.operators.dofs
        if guest.operators.dofs is dofs:
            return eye_array(dofs.size, dofs.count, k=dofs.offset, format="csr")
        assert guest.term.transfer is not None
        steps = guest.operators.time.size
        return guest.term.transfer.rows[::steps, ::steps]


class _Blend(Operators):
    """The operators of the subproblem, in the guest's basis. They follow `carry` and `mix`, and not θ.

    Attributes:
        along: a, for the host and the guest.
        across: e (N·m, 1), for each of them.
        springs: (N,) what acts on c like data, lumped.
    """

    def __init__(self, host: Operators, guest: Operators) -> None:
        self._host = host
        self._guest = guest
        self.time = guest.time
        self.basis = guest.basis
        self.dofs = guest.dofs
        self.domain = guest.domain
        self.has_time = guest.has_time
        self.heft, self.typical_weight = guest.heft, guest.typical_weight
        self.has_tension = host.has_tension or guest.has_tension
        self._duration = host.time.gram.sum() / guest.time.gram.sum()

    def carry(self, carrier: Matrix) -> None:
        """Take up T in space."""
        self._carrier = carrier
        self._host_mass = self._carried(self._host.norm)
        self._cover = self._host_mass.diagonal() / self._guest.norm.diagonal()

    def mix(self, host_root: float, guest_root: float) -> None:
        host, guest = pair = self._host, self._guest
        roots = np.array([host_root, guest_root])
        diffusivities = np.array([np.diag(one.mean_diffusion).mean() or one.diffusivity for one in pair])
        slopes = roots * diffusivities
        sizes = np.array([self.dofs.max(self._cover), 1.0])
        self.lam = float(sizes @ slopes**2)
        root = np.sqrt(self.lam)
        self.along = along = slopes / root

        self.mass = self.norm = self._sum(along**2, self._host_mass, guest.norm)
        self.stiffness = self._sum(along * roots / root, self._carried(host.stiffness), guest.stiffness)
        self.stiffness_rows = self.stiffness.rows
        self.row_sizes = abs(self.stiffness_rows).sum(axis=1) / 2
        covers = np.stack([self._cover, np.ones_like(self._cover)])
        self.lumped = guest.lumped * (along**2 @ covers)

        shares = sizes * along**2
        tensors = [one.mean_diffusion / size for one, size in zip(pair, diffusivities, strict=True)]
        self.mean_diffusion = np.tensordot(shares, tensors, axes=1)
        self._diffusivity = shares @ ([one.diffusivity for one in pair] / diffusivities)
        self.time_factor = guest.time_factor
        self._drift_factor = shares @ (1 / diffusivities)
        by_volume = host.dofs.sum(host.roughness_mass) / host.domain.measure
        masses = np.stack([by_volume * self._cover * guest.lumped, guest.roughness_mass])
        self._roughness_mass = roots**2 @ masses / self.lam

        reactions = roots * [one.mean_reaction for one in pair]
        across = reactions[:, None] - np.outer(along, (along * reactions) @ covers / (along**2 @ covers))
        self.across = np.repeat(across, self.time.size, axis=1)[:, :, None]
        self.mean_reaction = (sizes * along) @ reactions / root
        tensions = roots * [one.tension for one in pair]
        self.tension = (sizes * along) @ tensions / root
        stretch = np.maximum(tensions @ (covers * across), 0.0)
        self.springs = guest.lumped * guest.heft * (np.sum(covers * across**2, axis=0) + stretch)

    @property
    def diffusivity(self) -> float:
        return float(self._diffusivity)

    @property
    def drift(self) -> Floats:
        return self._drift_factor * self._guest.drift

    @property
    def roughness_mass(self) -> Floats:
        return self._roughness_mass

    def _carried(self, matrix: Matrix) -> Matrix:
        """TᵀXT, for a matrix X of the host's."""
        carried = sparse_product(PETSc.Mat.ptap, matrix, self._carrier)
        return carried.with_values(self._duration * carried.values)

    @staticmethod
    def _sum(factors: Floats, of_host: Matrix, of_guest: Matrix) -> Matrix:
        """PETSc keeps the entries that cancel, so that A and M have one pattern."""
        both = of_guest.to_petsc()
        added = of_host.to_petsc()
        both.scale(factors[1])
        both.axpy(factors[0], added, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        added.destroy()
        return Matrix.of(of_guest.comm, both)
