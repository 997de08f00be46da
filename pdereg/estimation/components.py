"""A learnt term as scalar fields on the mesh, for pictures and files. Not collective."""

from itertools import combinations_with_replacement

import numpy as np

from pdereg.estimation.field_values import FieldValues
from pdereg.geometry.basis import Basis
from pdereg.physics.learnt import LearntTerm
from pdereg.physics.time_bases import Steady


def components_of(term: LearntTerm, name: str, basis: Basis) -> dict[str, FieldValues]:
    """First a tensor's ratio, a vector's speed or the factor itself; then the entries, such as diffusion_xy."""
    values = term.on_mesh(basis.points[: basis.dofs.size])
    name = name.replace(" ", "_")
    axes = list(enumerate("xyz"[: values.shape[-1]]))
    if values.ndim == 1:
        columns = {name: values}
    elif values.ndim == 2:
        columns = {f"{name}_speed": np.linalg.norm(values, axis=1)} | {
            f"{name}_{x}": values[:, i] for i, x in axes
        }
    else:
        sizes = np.linalg.eigvalsh(values)
        entries = {
            f"{name}_{x}{y}": values[:, i, j] for (i, x), (j, y) in combinations_with_replacement(axes, 2)
        }
        columns = {f"{name}_ratio": sizes[:, -1] / sizes[:, 0]} | entries
    nowhere = np.zeros(len(values), dtype=bool)
    return {
        key: FieldValues(basis, Steady(), column[:, None], nowhere, key) for key, column in columns.items()
    }
