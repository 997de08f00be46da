"""What the assembled operator says about its unknowns and about constants."""

import numpy as np

from pdereg.base import noise
from pdereg.base.arrays import Booleans
from pdereg.base.errors import InputError
from pdereg.geometry.meshed import term_dim
from pdereg.physics.assembly import moves_constants
from pdereg.smoother import starting_theta
from pdereg.solvers.operators import Operators


def require_identifiable(operators: Operators) -> Booleans:
    """Refuse unknowns that no data could tell apart from each other or from λ. Collective.

    The operators must be at their starting θ. Returns, for this rank's dofs, whether the equation there
    reacts to a constant at some θ.
    """
    penalty = operators.penalty
    dofs = operators.dofs
    reactive = moves_constants(operators.stiffness_rows)
    theta = starting_theta(penalty.tunables)
    constants = [
        one.name for one in penalty.tunables if one.role != "field" and one.name != penalty.tension_name
    ]
    entries = [(name, entry) for name in constants for entry in range(len(theta[name]))]
    if not entries:
        return reactive
    names = [name for name, _ in entries]
    probe = noise.signs(0, "identifiability", dofs.indices, np.arange(2))
    scale = np.sqrt(dofs.sum(operators.row_sizes**2) / (dofs.sum(operators.source**2) or 1.0))
    effects = []
    for name, entry in entries:
        rows, source, _, steps = operators.assembler.differentiate(theta, name, entry)
        if steps is not None:  # a wind that turns all round has no mean
            rows = rows.copy()
            rows.data, source = (part @ np.linspace(0, 2, part.shape[1]) / part.shape[1] for part in steps)
        # A row of a derivative may cancel as a whole, as at a pole, and leave only rounding.
        reactive |= moves_constants(rows) & (np.abs(rows.sum(axis=1)) > 1e-14 * operators.row_sizes)
        effects.append(np.append(operators.mass.with_values(rows.data) @ probe, scale * source))
    if not penalty.time_rate:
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
        tied_names = dict.fromkeys(name for name, flag in zip(names, tied, strict=False) if flag)
        involved = ", ".join(tied_names)
        if (
            term_dim(operators.domain) > operators.domain.cell_dim
            and len(entries) > 1
            and len(tied_names) == 1
        ):
            if operators.domain.cell_dim == 1:
                raise InputError(
                    f"Not identifiable: the network runs in too few directions to show all of the {involved}."
                )
            raise InputError(
                f"Not identifiable: the surface is flat, or nearly so, and does not show all of the {involved} "
                "in 3D. Give a flat domain in its own two coordinates."
            )
        if tied[len(entries) :].any():
            raise InputError(
                f"Not identifiable: the unknowns ({involved}) can scale every term of the PDE at once, which "
                "is the same as changing λ. Keep one term known (a parabolic penalty's λ_T counts, if it is "
                "given), or use Unknown() for a diffusion of unit size."
            )
        raise InputError(
            f"Not identifiable: the unknowns ({involved}) have the same effect. Fix one of them."
        )
    return reactive
