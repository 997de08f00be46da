"""One field, the sum of them, or a varying coefficient, with its standard errors.

All of it is collective, takes rank 0's arguments, and gives whole arrays to every rank.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import bulky
from pdereg.estimation.field_values import FieldValues
from pdereg.geometry.map_outline import outline_of
from pdereg.inputs.reading import Inputs
from pdereg.results.posterior import Posterior
from pdereg.results.prediction import read_rows
from pdereg.results.result import Result


class FieldEffect:
    """The terms at `indices` among the result's: one, or all the summed fields."""

    def __init__(self, result: Result, indices: list[int], draws: int | None, seed: int) -> None:
        self._result = result
        self._indices = indices
        self._draws = draws
        self._seed = seed
        field = result.terms[indices[0]].estimate if len(indices) == 1 else result.field
        assert isinstance(field, FieldValues)
        self.field = field

    @property
    def x(self) -> Floats:
        """The mesh's nodes (nodes, d) on the map as the user knows them, in the order of `Domain.to_arrays`."""
        return self.field.basis.geography.shown(self._nodes)

    @cached_property
    def _nodes(self) -> Floats:
        mesh = self.field.domain.to_arrays()
        nodes = bulky(self.field.domain.comm).bcast(None if mesh is None else mesh["nodes"])
        return nodes[outline_of(self.field.domain).contains(nodes)]

    def values(self, x: Any, times: Any) -> Floats:
        inputs, shape = self._read(x, times)
        return inputs.sharing.give(self.field.values(self.field.sampler(inputs))).reshape(shape)

    def errors(self, x: Any, times: Any) -> Floats:
        inputs, shape = self._read(x, times)
        errors = Posterior(self._result).standard_errors(
            inputs,
            self.field.sampler(inputs),
            whole=False,
            draws=self._draws,
            seed=self._seed,
            terms=self._indices,
        )
        return inputs.sharing.give(errors).reshape(shape)

    def _read(self, x: Any, times: Any) -> tuple[Inputs, tuple[int, ...]]:
        """The rows, and the shape of the answer. By default they are the nodes, at every knot."""
        result = self._result
        time = self.field.time
        has_places, has_times = result.domain.comm.bcast((x is not None, times is not None))
        shape: tuple[int, ...] = (-1,)
        if time.is_steady and has_times:
            raise InputError(
                f"{result.terms[self._indices[0]].name} does not change in time. Leave out times=."
            )
        if time.is_steady and result.roles is not None:  # a coefficient needs no column of times
            result = replace(result, roles=replace(result.roles, times=[]))
        if not has_places:
            x = self._nodes
            if not (time.is_steady or has_times):
                shape = (len(x), len(time.knots))
                times = time.clock.as_given(np.tile(time.knots, len(x)))
                x = np.repeat(x, len(time.knots), axis=0)
        return read_rows(result, x, None, whole=False, times=times, distributed=False), shape
