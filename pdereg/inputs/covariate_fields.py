"""Covariates that are known everywhere, as fields in the model's own basis. All of it is collective."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pdereg.base.agreement import agreed
from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import together
from pdereg.geometry.basis import Basis
from pdereg.geometry.simplices import place
from pdereg.inputs.rasters import sampled, split_rasters
from pdereg.inputs.time_quadrature import rule_in_time
from pdereg.physics.changing import changes_in_time
from pdereg.physics.terms import values_at_dofs, values_on_mesh
from pdereg.physics.time_bases import TimeBasis
from pdereg.tables.rasters.raster import Raster


def covariate_fields(covariates: Any, basis: Basis, time: TimeBasis) -> dict[str, Floats]:
    """By name, the coefficients (N, m) of each at this rank's dofs. Every rank passes the same."""
    with together(basis.domain.comm):
        if isinstance(covariates, list | tuple):
            covariates = {f"x{index}": one for index, one in enumerate(covariates)}
        others, rasters = split_rasters(covariates, basis.geography.names)
        others = {} if others is None else others if isinstance(others, Mapping) else {"x0": others}
        given = {str(name): one for name, one in others.items()} | rasters
        for name, one in given.items():
            if not (callable(one) or isinstance(one, Raster)):
                raise InputError(
                    f"The covariate {name!r} must be known everywhere, and not only at the points. Give a function of "
                    "(n, d) points, a raster, a Field, Gridded or Scattered."
                )
    agreed(basis.domain.comm, covariates=list(given))
    return {name: _coefficients(f"The covariate {name!r}", one, basis, time) for name, one in given.items()}


def _coefficients(label: str, given: Any, basis: Basis, time: TimeBasis) -> Floats:
    if hasattr(given, "coefficients"):
        changes = not given.time.is_steady
    else:
        changes = "t" in given.axes if isinstance(given, Raster) else changes_in_time(given)
    if not changes:
        return np.repeat(_at_dofs(label, given, basis, time, None)[:, None], time.size, axis=1)
    if time.is_steady:
        raise InputError(f"{label} changes in time, but the model has none. Select one time.")
    moments = rule_in_time(time, time.degree + 1)[0]
    values = np.column_stack([_at_dofs(label, given, basis, time, moment) for moment in moments])
    return values @ np.linalg.pinv(time.rows(moments).toarray()).T


def _at_dofs(label: str, given: Any, basis: Basis, time: TimeBasis, moment: float | None) -> Floats:
    points = np.ascontiguousarray(basis.points[: basis.dofs.size])
    moments = None if moment is None else np.full(len(points), moment)
    if hasattr(given, "coefficients"):  # an earlier fit's field
        values = given(points, None if moments is None else time.clock.as_given(moments), distributed=True)
    elif moment is None and not isinstance(given, Raster):
        values = values_at_dofs(label, given, basis)
    else:
        with together(basis.domain.comm):
            if isinstance(given, Raster):
                values = sampled({label: given}, points, basis.geography, moments, time.clock, ())[label]
            else:
                when = time.clock.as_given(np.array([moment]))[0]
                values = values_on_mesh(label, lambda where: given(where, when), points, basis.geography)
    with together(basis.domain.comm):
        if len(missing := points[np.isnan(values)]):
            where = place(basis.geography.shown(missing[:1])[0])
            raise InputError(f"{label} has no value at {where}. It must cover the whole domain.")
    return values
