"""The penalty of a saved fit's field at its estimates, on its way into the file and out of it. Collective."""

from typing import Any

import numpy as np

from pdereg.base.parallel import from_root, on_root
from pdereg.geometry.basis import Basis
from pdereg.geometry.meshed import term_dim
from pdereg.io.saved.entries import finite_array, reporting_damage, saved_array, saved_number
from pdereg.io.saved.orders import SavedOrder
from pdereg.physics.pde import PDE, TERMS
from pdereg.physics.penalty import Penalty, Position
from pdereg.physics.settled import AssembledPenalty, PenaltyArrays, arrays_of, constants_of
from pdereg.smoother import Theta


def describe_penalty(penalty: Penalty, theta: Theta) -> dict[str, Any]:
    """Whole on rank 0."""
    entry = {"tension": penalty.tension(theta), "constants": constants_of(penalty, theta)}
    if entry["constants"] is not None:
        return entry
    orders = _orders(penalty)
    arrays = {name: orders[name].gathered(own) for name, own in arrays_of(penalty, theta)._asdict().items()}
    return (
        entry
        | arrays
        | {"is_symmetric": penalty.is_symmetric, "mean_diffusion": penalty.mean_diffusion(theta)}
    )


def restored_penalty(entry: Any, basis: Basis, suffix: str, steps: int) -> Penalty:
    """From rank 0's `entry`, which is not trusted. The `suffix` of its position also seeds its draws."""
    comm = basis.domain.comm
    dim = term_dim(basis.domain)

    @reporting_damage()
    def read() -> PDE | tuple[float, bool, Any]:
        pde = PDE(tension=saved_number(entry["tension"]))
        if entry["constants"] is not None:
            terms = {name: np.array(entry["constants"][name], dtype=float) for name in TERMS}
            return PDE(**terms, tension=pde.tension)
        np.linalg.cholesky(finite_array(entry, "mean_diffusion", dim, dim))
        return pde.tension, bool(entry["is_symmetric"]), entry["mean_diffusion"]

    if isinstance(shared := from_root(comm, read), PDE):
        return Penalty(basis, shared, position=Position(suffix))
    penalty = AssembledPenalty(basis, *shared, Position(suffix))
    orders = _orders(penalty)
    width = basis.cell_dofs.shape[1]
    is_needed = {"energy": penalty.has_own_energy, "cell_energies": penalty.pde.has_tension}
    is_needed["inverse_weights"] = from_root(comm, lambda: entry.get("inverse_weights") is not None)

    @reporting_damage()
    def checked(name: str) -> Any:
        shape = (orders[name].rows.count, *[width] * 2 * (name == "cell_energies"))
        if (
            name in ("operator", "source", "values")
            and np.ndim(entry["operator"]) > 1
            and not penalty.pde.has_tension
        ):
            shape = (*shape, steps)
        if name == "inverse_weights" and (finite_array(entry, name, *shape) <= 0).any():
            raise ValueError("a weight is not positive")
        return saved_array(entry, name, "b", *shape) if name == "fixed" else finite_array(entry, name, *shape)

    def share(name: str) -> Any:
        return (
            orders[name].scattered(on_root(comm, lambda: checked(name)))
            if is_needed.get(name, True)
            else None
        )

    penalty.take(PenaltyArrays(*map(share, PenaltyArrays._fields)))
    return penalty


def _orders(penalty: Penalty) -> dict[str, SavedOrder]:
    """That of each of the `PenaltyArrays`."""
    dofs = SavedOrder.of_dofs(penalty.basis)
    orders = dict.fromkeys(PenaltyArrays._fields, dofs)
    orders["operator"] = orders["energy"] = dofs.of_entries(penalty.mass)
    orders["cell_energies"] = orders["inverse_weights"] = SavedOrder.of_cells(penalty.basis)
    return orders
