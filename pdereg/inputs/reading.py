"""The arguments that have one entry for each row: converted, checked, and shared among the ranks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdereg.base.agreement import agreed
from pdereg.base.arrays import Floats, as_floats
from pdereg.base.errors import InputError
from pdereg.base.labels import labels_of, paired
from pdereg.base.parallel import anywhere, together
from pdereg.base.rows import Rows, Sharing
from pdereg.base.spelling import response
from pdereg.geometry.basis import Basis
from pdereg.inputs.covariates import Encoder
from pdereg.inputs.rasters import sampled, with_columns
from pdereg.inputs.sites import Where, as_where, find_sites
from pdereg.physics.clock import Clock
from pdereg.physics.terms import values_at_dofs
from pdereg.solvers.matrix import Matrix
from pdereg.tables.rasters.raster import Raster


@dataclass(frozen=True, eq=False)
class Inputs:
    """This rank's rows of each argument, as copies; None if it was not given.

    `row_labels` is the index of the rows that this rank passed, if they had one.
    """

    sharing: Sharing
    where: Where
    covariates: Floats | None = None
    times: Floats | None = None
    z: Floats | None = None
    weights: Floats | None = None
    offset: Floats | None = None
    trials: Floats | None = None
    row_labels: Any = None

    @property
    def rows(self) -> Rows:
        return self.sharing.rows


def read_inputs(
    basis: Basis,
    where: Any,
    *,
    distributed: bool,
    clock: Clock,
    encoder: Encoder | None = None,
    covariates: Any = None,
    times: Any = None,
    rasters: Mapping[str, Raster] | None = None,
    **vectors: Any,
) -> Inputs:
    """Read rank 0's arguments, or with `distributed` every rank's own. Collective.

    `vectors` are z, weights, offset and trials. All but z may be one number for all rows, and so may `times`.
    The `rasters` give further covariates. Points and regions are converted to the system of the `basis`.
    """
    comm = basis.domain.comm
    agreed(comm, distributed=distributed)
    arrays: dict[str, Any] = {}
    labels = None
    covariates = _with_functions_read(covariates, basis, where, distributed)
    passes = (where is not None or vectors.get("z") is not None) if distributed else comm.rank == 0
    with together(comm):
        if passes:
            arrays["where"] = as_where(where, basis.domain.dim, basis.geography)
            count = len(arrays["where"])
            given = {"the points": where, **vectors, "covariates": covariates, "times": times}
            labels = next((one for one in map(labels_of, given.values()) if one is not None), None)
            _, *in_order, covariates, times = paired(given).values()
            vectors = dict(zip(vectors, in_order, strict=True))
            moments = None if times is None else _column(clock.read(times, "times"), "times", count)
            if rasters and encoder is not None and (moments is None or len(moments) == count):
                columns = sampled(rasters, arrays["where"], basis.geography, moments, clock, encoder.factors)
                covariates = with_columns(covariates, columns)
            if covariates is not None and encoder is not None and (count or np.size(covariates)):
                arrays["covariates"] = encoder.encode(_for_all_rows(covariates, count))
            if moments is not None:
                arrays["times"] = moments
            for name, vector in vectors.items():
                if vector is not None:
                    arrays[name] = _column(as_floats(vector, name), name, count)
            for name, array in arrays.items():
                if len(array) != count:
                    raise InputError(
                        f"{name} has {len(array):,} rows, but there are {count:,} points or regions."
                    )
    count = len(arrays.get("where", ()))
    if distributed and comm.allreduce(count) > 0 and count == 0:
        arrays.clear()  # the other ranks know the kinds and the shapes
    if distributed and len(set(comm.allgather(_kinds(arrays))) - {()}) > 1:
        raise InputError(
            "With distributed=True, all ranks that have rows must pass the same kinds of arguments."
        )
    sharing = Sharing(comm, count, distributed)
    inputs = Inputs(
        sharing,
        row_labels=labels,
        **{name: sharing.take(arrays.get(name)) for name in ("where", "covariates", "times", *vectors)},
    )
    if inputs.where is None:
        raise InputError("No rank passed any points or regions.")
    _check_values(inputs)
    return inputs


def _with_functions_read(covariates: Any, basis: Basis, where: Any, distributed: bool) -> Any:
    """With the values at the rows in place of each DOLFINx function in a dict, which all ranks pass. Collective."""
    comm = basis.domain.comm
    names = (
        [name for name, one in covariates.items() if hasattr(one, "ufl_shape")]
        if isinstance(covariates, dict)
        else []
    )
    if not anywhere(comm, len(names)):
        return covariates
    agreed(comm, **{"Each function among the covariates": names})
    rows = read_inputs(basis, where, distributed=distributed, clock=Clock())
    observer = Matrix(comm, find_sites(basis, rows.rows, rows.where, snap=True).space, basis.dofs.size)
    nodal = np.column_stack(
        [values_at_dofs(f"The covariate {name!r}", covariates[name], basis) for name in names]
    )
    return covariates | dict(zip(names, rows.sharing.give(observer @ nodal).T, strict=True))


def _for_all_rows(covariates: Any, count: int) -> Any:
    """In a dict, one number or one level stands for all rows."""
    if not isinstance(covariates, Mapping):
        return covariates
    return {name: np.full(count, one) if np.isscalar(one) else one for name, one in covariates.items()}


def _kinds(arrays: dict[str, Any]) -> tuple[Any, ...]:
    return tuple((name, getattr(array, "kind", None) or array.shape[1:]) for name, array in arrays.items())


def _column(values: Floats, name: str, count: int) -> Floats:
    if values.ndim == 0 and name != "z":
        return np.full(count, values)
    if values.ndim == 2 and values.shape[1] == 1:
        return values[:, 0]
    if values.ndim == 1 or (name == "times" and values.shape[1:] == (2,)):
        return values
    shapes = "(n,), or (n, 2) for intervals" if name == "times" else "(n,)"
    raise InputError(f"{name} must have shape {shapes}, but has {values.shape}.")


def _check_values(inputs: Inputs) -> None:
    rows = inputs.rows
    for name in ("z", "covariates", "offset"):
        if (values := getattr(inputs, name)) is not None:
            infinite = np.isinf(values) if values.ndim == 1 else np.isinf(values).any(axis=1)
            label = response() if name == "z" else name
            rows.refuse(
                infinite, f"{label} is infinite in {{rows}}. Remove them, or mark them as missing with NaN."
            )
    for name in ("weights", "trials"):
        if (values := getattr(inputs, name)) is not None:
            rows.refuse(
                ~(np.isfinite(values) & (values >= 0)), f"{name} is negative, NaN or infinite in {{rows}}."
            )
