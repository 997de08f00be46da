"""What pictures and files show: named values at any place and time. All of it is collective."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.estimation.field_values import FieldValues, Sampler
from pdereg.inputs.reading import Inputs
from pdereg.physics.time_bases import Steady
from pdereg.results.map_rows import FieldRows, MapRows

type ByName = dict[str, Floats]


class Map(ABC):
    """The one thing that every picture and every writer takes.

    Attributes:
        rows: They have a field on whose mesh and times it lives, and say which covariates are held.
        titles: What its values are, by their names.
    """

    rows: FieldRows
    titles: dict[str, str]

    @property
    def field(self) -> FieldValues:
        return self.rows.field

    def at(self, points: Any, moment: float) -> ByName:
        """At rank 0's points (n, d) of the mesh, whole on every rank."""
        return self.at_rows(*self.rows.at(points, moment))

    @abstractmethod
    def at_rows(self, inputs: Inputs, sampler: Sampler) -> ByName:
        """The same, once the points are located."""

    @abstractmethod
    def at_dofs(self, moment: float) -> ByName:
        """At this rank's own dofs."""


class FieldsMap(Map):
    """Fields in one basis, or else the values that `derived` makes of theirs."""

    def __init__(self, fields: Mapping[str, FieldValues], derived: Callable[[ByName], ByName] = dict) -> None:
        self._fields = fields
        self._derived = derived
        self.rows = FieldRows(next(iter(fields.values())))
        self.titles = {name: name for name in derived({name: np.zeros(0) for name in fields})}

    def at_rows(self, inputs: Inputs, sampler: Sampler) -> ByName:
        return self._derived(
            {name: inputs.sharing.give(one.values(sampler)) for name, one in self._fields.items()}
        )

    def at_dofs(self, moment: float) -> ByName:
        return self._derived({name: field.at_dofs(moment) for name, field in self._fields.items()})


class RowsMap(Map):
    """`values` gives a column (n,) for each of the `titles` at the `rows`."""

    def __init__(
        self, rows: FieldRows, titles: dict[str, str], values: Callable[[Inputs, Sampler], Floats]
    ) -> None:
        self.rows = rows
        self.titles = titles
        self._values = values

    def at_rows(self, inputs: Inputs, sampler: Sampler) -> ByName:
        return self._named(inputs.sharing.give(self._values(inputs, sampler)))

    def at_dofs(self, moment: float) -> ByName:
        return self._named(np.concatenate([self._values(*rows) for rows in self.rows.at_dofs(moment)]))

    def _named(self, values: Floats) -> ByName:
        return dict(zip(self.titles, values.reshape(len(values), len(self.titles)).T, strict=True))


class Joined(Map):
    """The values of several maps on one mesh; at the `moment` for all times, if that is given."""

    def __init__(self, *maps: Map, moment: float | None = None) -> None:
        self._maps = maps
        self._moment = moment
        self._own_rows = next((one.rows for one in maps if isinstance(one.rows, MapRows)), maps[0].rows)
        self.rows = copy(self._own_rows)
        if moment is not None:
            self.rows.field = replace(
                self.field, time=Steady(), coefficients=self.field.at_dofs(moment)[:, None]
            )
        self.titles = {name: title for one in maps for name, title in one.titles.items()}

    def at(self, points: Any, moment: float) -> ByName:
        return self.at_rows(*self._own_rows.at(points, self._when(moment)))

    def at_rows(self, inputs: Inputs, sampler: Sampler) -> ByName:
        return {name: values for one in self._maps for name, values in one.at_rows(inputs, sampler).items()}

    def at_dofs(self, moment: float) -> ByName:
        return {
            name: values for one in self._maps for name, values in one.at_dofs(self._when(moment)).items()
        }

    def _when(self, moment: float) -> float:
        return moment if self._moment is None else self._moment
