"""What a formula and the options of a fit take from a table by name. Nothing here is collective."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pdereg.base.errors import InputError
from pdereg.formulas.expression import Expression
from pdereg.formulas.formula import Formula
from pdereg.formulas.roles import Roles
from pdereg.inputs.typical import Typical
from pdereg.tables.rasters.raster import Raster

VECTORS = ("weights", "offset", "trials")


@dataclass(frozen=True, eq=False)
class Reading:
    """All that a fit takes from a table by name."""

    response: Expression
    formula: Formula
    roles: Roles
    groups: str | None
    typical: Typical | None = None
    rasters: Mapping[str, Raster] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        text: str,
        header: list[str],
        *,
        coords: Any,
        kind: str,
        options: Mapping[str, Any],
        context: Mapping[str, Any] | None = None,
    ) -> "Reading":
        """For a table with the columns `header`, where some of the `options` are names."""
        vectors = {
            name: Expression.of(options[name], header, context)
            for name in VECTORS
            if isinstance(options.get(name), str)
        }
        roles = Roles(checked_coords(coords), kind, _time_columns(options.get("times"), header), vectors)
        groups = options["groups"] if isinstance(options.get("groups"), str) else None
        taken = {"geometry", *roles.columns, groups}
        response, formula = Formula.parse(
            text, [name for name in header if name not in taken], context, header
        )
        if offsets := formula.offsets:
            given = options.get("offset")
            if isinstance(given, str):
                offsets = [*offsets, vectors["offset"]]
            elif is_number(given):
                offsets = [*offsets, Expression(str(given), repr(float(options["offset"])))]
            roles = replace(roles, vectors=vectors | {"offset": Expression.total(offsets, context)})
        return cls(response, formula, roles, groups)

    @property
    def columns(self) -> list[str]:
        """All those that it names."""
        names = [*self.roles.columns, *self.response.columns, *self.formula.columns, *_names(self.groups)]
        return list(dict.fromkeys(names))

    @property
    def expressions(self) -> dict[str, Expression]:
        """Those that give one number for each row, by their argument of `Model.fit`."""
        return {"z": self.response, **self.roles.vectors}


def checked_coords(coords: Any) -> list[str]:
    places = _names(coords)
    if coords is not None and not 1 <= len(places) <= 3:
        raise InputError(
            f"coords must name two or three columns, as in ('x', 'y'), or one of geometries, but is {coords!r}."
        )
    if len(set(places)) < len(places):
        raise InputError(f"coords names a column twice: {places}. Name each coordinate once.")
    return places


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and bool(np.isfinite(float(value)))


def _names(given: Any) -> list[str]:
    if isinstance(given, str):
        return [given]
    is_names = isinstance(given, list | tuple | pd.Index) and all(isinstance(name, str) for name in given)
    return list(given) if is_names else []


def _time_columns(times: Any, header: list[str]) -> list[str]:
    """Text is a column's name, unless it is a list of dates."""
    names = _names(times)
    return names if isinstance(times, str) or (len(names) <= 2 and set(names) & set(header)) else []
