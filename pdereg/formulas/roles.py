"""Which columns of a table say where and when its rows are, and what else they bring. Not collective."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pdereg.base.arrays import as_floats, as_places, as_shapes, listing
from pdereg.base.errors import InputError, one_of
from pdereg.base.spelling import option, spelled
from pdereg.base.systems import Places, crs_of
from pdereg.formulas.columns import as_frame, column, is_table
from pdereg.formulas.expression import Expression
from pdereg.geometry.regions import Regions


@dataclass(frozen=True, eq=False)
class Roles:
    """The names under which a fit finds its arguments in a table.

    Attributes:
        coords: The columns of the coordinates, or one column of geometries; none for the table's own geometry.
        kind: That of the `Regions` which polygons give.
        times: No column, one, or the two ends of an interval.
        vectors: The expressions for any of "weights", "offset" and "trials".
    """

    coords: list[str]
    kind: str
    times: list[str]
    vectors: dict[str, Expression]

    @classmethod
    def restore(cls, saved: Mapping[str, Any]) -> "Roles":
        """The inverse of `describe`, which trusts nothing in `saved`."""
        vectors = {name: Expression.restore(one) for name, one in saved["vectors"].items()}
        kind = one_of("its kind of regions", saved["kind"], ("mean", "integral"))
        return cls(list(map(str, saved["coords"])), kind, list(map(str, saved["times"])), vectors)

    def describe(self) -> dict[str, Any]:
        """Plain data for a saved fit."""
        return vars(self) | {"vectors": {name: one.describe() for name, one in self.vectors.items()}}

    @property
    def columns(self) -> list[str]:
        """All those that it names."""
        return [*self.coords, *self.times, *(name for one in self.vectors.values() for name in one.columns)]

    def where(self, frame: pd.DataFrame) -> Places | Regions:
        """The points or the regions of the rows, in their own system."""
        has_geometry = hasattr(frame, "geometry")
        if len(self.coords) == 1:
            return _from_geometries(column(frame, self.coords[0], "coords"), self.kind)
        if self.coords and (not has_geometry or any(name in frame for name in self.coords)):
            found = [as_floats(column(frame, x, "coords"), f"The coordinate {x!r}") for x in self.coords]
            return Places.named(np.column_stack(found), self.coords)
        if not has_geometry:
            raise InputError(
                f"The table has no geometry, so name its coordinates, as in {coords_example()}, or pass points "
                f"beside it to predict. It has {listing([repr(name) for name in frame.columns], most=20)}."
            )
        return _from_geometries(frame.geometry, self.kind)

    def when(self, frame: pd.DataFrame) -> Any:
        """The times (n,) or the intervals (n, 2) of the rows, or None."""
        found = [column(frame, name, "times") for name in self.times]
        return pd.concat(found, axis=1) if len(found) > 1 else next(iter(found), None)

    def unpack(
        self, points: Any, covariates: Any, whole: bool, given: dict[str, Any], wants_covariates: bool
    ) -> dict[str, Any]:
        """The arguments of a prediction, with those that were not `given` taken from its table.

        Only the place and the time are needed unless it is for the `whole` predictor.
        """
        found = given | {"where": points, "covariates": covariates}
        tables = [as_frame(one) for one in (covariates, points) if is_table(one)]
        if is_table(points):
            found["where"] = self.where(tables[-1])
            if wants_covariates and covariates is None:
                found["covariates"] = tables[-1]
            elif isinstance(covariates, Mapping) and all(map(np.isscalar, covariates.values())):
                found["covariates"] = tables[0] = tables[-1].assign(**covariates)
        if not tables:
            return found

        def having(names: list[str]) -> pd.DataFrame | None:
            return next((table for table in tables if all(name in table for name in names)), None)

        def holder(names: list[str]) -> pd.DataFrame:
            return tables[0] if (table := having(names)) is None else table

        if given.get("times") is None:
            found["times"] = self.when(holder(self.times))
        for name in ("offset", "trials", "weights") if whole else ():
            source = given.get(name)
            if isinstance(source, str):
                source = Expression.of(source, [x for table in tables for x in table.columns])
            elif source is None and name in given:
                source = self.vectors.get(name)
                # A new observation has the weight 1 unless its table says otherwise.
                if name == "weights" and source is not None and having(source.columns) is None:
                    continue
            if isinstance(source, Expression):
                found[name] = source.numbers(holder(source.columns), _with_stand_in(name))
        return found


def coords_example() -> str:
    return spelled("coords=('x', 'y')", "--coords x,y")


def _with_stand_in(name: str) -> str:
    """What to call a vector whose column a table lacks."""
    if name == "offset":
        return f"the offset (or pass {option('offset', 0)})"
    if name == "trials":
        return f"the trials (or pass {option('trials', 1)} for probabilities)"
    return f"the {name}"


def _from_geometries(series: Any, kind: str) -> Places | Regions:
    import shapely

    shapes = as_shapes(series)
    if len(bad := np.flatnonzero(~shapely.is_geometry(shapes))):
        raise InputError(
            f"The column {series.name!r} has no shapely geometry in rows {listing(bad)}. Remove them, or name "
            f"two or three columns of coordinates, as in {coords_example()}."
        )
    if (shapely.get_type_id(shapes) == shapely.GeometryType.POINT).all():
        return Places(as_places(shapes, series.name), crs_of(series))
    if len(bad := np.flatnonzero(shapely.get_dimensions(shapes) != 2)):
        raise InputError(
            f"The column {series.name!r} must hold only points or only polygons, but row {bad[0]} has a "
            f"{shapes[bad[0]].geom_type}. Remove or convert rows {listing(bad)}."
        )
    return Regions(pd.Series(shapes, series.index), kind, series.index, crs=crs_of(series))
