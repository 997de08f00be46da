"""The covariates' means over the fitted rows, at which a map holds those that it does not know."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.effects.effect import Effect
from pdereg.inputs.covariates import Columns, Encoder

_ROWS_AT_ONCE = 200_000


@dataclass(frozen=True, eq=False)
class Typical:
    """The mean of a factor is that over its levels, each by its share of the rows.

    Attributes:
        means: Of the columns of numbers, dates or durations.
        levels, shares: For each other column its value in k combinations, and (k,) the share of each.
        encoded, shift: In place of those, one encoded row and what the fitted rows add to its predictor on
            average: all that an older saved fit can tell.
        is_known: Whether it can tell even that. Otherwise `encoded` is 0.
    """

    means: Mapping[str, Any] = field(default_factory=dict)
    levels: Mapping[str, list[Any]] = field(default_factory=dict)
    shares: Floats = field(default_factory=lambda: np.ones(1))
    encoded: Floats | None = None
    shift: float = 0.0
    is_known: bool = True


@dataclass(frozen=True, eq=False)
class Holding:
    """An `Encoder` of tables that may lack some columns. A random effect that lacks its group is at a new level."""

    encoder: Encoder
    typical: Typical

    @property
    def names(self) -> list[str]:
        return self.encoder.names

    @property
    def effects(self) -> Sequence[Effect]:
        return self.encoder.effects

    @property
    def columns(self) -> list[str]:
        return self.encoder.columns

    @property
    def factors(self) -> Collection[str]:
        return self.encoder.factors

    def encode(self, covariates: Any) -> Floats:
        """`covariates` is a DataFrame."""
        held = [name for name in self.columns if name not in covariates]
        if held and self.typical.encoded is not None:
            return np.tile(self.typical.encoded, (len(covariates), 1))
        known = covariates[[name for name in self.columns if name not in held]]
        rows = known if len(known.columns) else known[:1]
        rows = rows.assign(**{name: mean for name, mean in self.typical.means.items() if name in held})
        if isinstance(self.encoder, Columns):
            matrix = replace(self.encoder, named=True).encode(rows)
        else:
            matrix = self._over_levels(rows, [name for name in self.typical.levels if name in held])
            self.encoder.mark_new_levels(matrix, held)  # type: ignore[attr-defined]
        return np.broadcast_to(matrix, (len(covariates), matrix.shape[1]))

    def _over_levels(self, rows: Any, factors: list[str]) -> Floats:
        import pandas as pd

        if not factors:
            return self.encoder.encode(rows)
        table = pd.DataFrame({name: self.typical.levels[name] for name in factors})
        group = table.groupby(factors, sort=False).ngroup().to_numpy()
        combinations, shares = table.drop_duplicates(), np.bincount(group, self.typical.shares)

        def mean_for(rows: Any) -> Floats:
            step = max(_ROWS_AT_ONCE // len(rows), 1)
            total: Any = 0.0
            for first in range(0, len(shares), step):
                crossed = self.encoder.encode(rows.merge(combinations[first : first + step], how="cross"))
                total += shares[first : first + step] @ crossed.reshape(len(rows), -1, crossed.shape[1])
            return np.asarray(total)

        matrix = self.encoder.encode(rows.assign(**combinations.iloc[0].to_dict()))
        complete = np.flatnonzero(~np.isnan(matrix).any(axis=1))[:1]
        varying = [name for name in rows if name not in self.typical.means or rows[name].nunique() > 1]
        if not len(complete) or self.encoder.multiplies(factors, varying):  # type: ignore[attr-defined]
            return mean_for(rows) if len(complete) else matrix
        # The other levels then change every row alike.
        return matrix + (mean_for(rows.iloc[complete]) - matrix[complete])
