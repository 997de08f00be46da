"""What the assembled operator says about its unknowns and about constants."""

import numpy as np
from scipy.sparse import csr_array

from pdereg.base import noise
from pdereg.base.arrays import Booleans
from pdereg.base.errors import InputError
from pdereg.smoother import starting_theta
from pdereg.solvers.operators import Operators


def _moves_constants(rows: csr_array) -> Booleans:
    return np.abs(rows.sum(axis=1)) > 1e-12 * abs(rows).sum(axis=1)


def require_identifiable(operators: Operators) -> Booleans:
    """Refuse unknowns that no data could tell apart from each other or from λ. Collective.

    The operators must be at their starting θ. Returns, for this rank's dofs, whether the equation there
    reacts to a constant at some θ.
    """
    penalty, dofs = operators.penalty, operators.dofs
    reactive = _moves_constants(operators.rows)
    if not penalty.blocks:
        return reactive
    theta = starting_theta(penalty.blocks)
    names = [block.name for block in penalty.blocks for _ in block.indices]
    probe = noise.signs(0, "identifiability", dofs.indices, np.arange(2))
    scale = np.sqrt(dofs.sum(operators.row_sizes**2) / (dofs.sum(operators.source**2) or 1.0))
    effects = []
    for index in range(len(theta)):
        rows, source = penalty.differentiate(theta, index)
        reactive |= _moves_constants(rows)
        effects.append(np.append(operators.matrix(rows) @ probe, scale * source))
    if not penalty.pace:
        effects.append(np.append(operators.stiffness @ probe, scale * operators.source))

    block = np.column_stack(effects)
    sizes = dofs.norms(block)
    if not sizes.all():
        raise InputError(
            f"The unknown {names[int(np.argmin(sizes))]!r} has no effect on the PDE at its start. "
            "Check the term that it multiplies, or start it elsewhere."
        )
    values, vectors = np.linalg.eigh(dofs.dot(block / sizes, block / sizes))
    if values[0] < 1e-14:
        tied = np.abs(vectors[:, 0]) > 1e-8
        involved = ", ".join(dict.fromkeys(name for name, flag in zip(names, tied, strict=False) if flag))
        if operators.domain.dim > operators.domain.cell_dim and len(theta) > 1 and ", " not in involved:
            raise InputError(
                f"Not identifiable: the surface is flat, or nearly so, and does not show all of the {involved} "
                "in 3D. Give a flat domain in its own two coordinates."
            )
        if len(tied) > len(theta) and tied[-1]:
            raise InputError(
                f"Not identifiable: the unknowns ({involved}) can scale every term of the PDE at once, which "
                "is the same as changing λ. Keep one term known (a parabolic penalty's λ_T counts, if it is "
                "given), or use Unknown() for a diffusion of unit size."
            )
        raise InputError(
            f"Not identifiable: the unknowns ({involved}) have the same effect. Fix one of them."
        )
    return reactive
