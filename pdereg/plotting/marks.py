"""A fit's observations, thinned out and brought to rank 0."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.base.parallel import collected
from pdereg.base.rows import Rows
from pdereg.estimation.surveying import centres_of
from pdereg.geometry.regions import Regions
from pdereg.inputs.sites import find_sites
from pdereg.io.export.features import region_polygons
from pdereg.plotting.patches import MOST_TRIANGLES
from pdereg.plotting.slicing import Slicing
from pdereg.results.result import Result

_MOST_MARKS = 3000
_MOST_NEAR_SLICES = 450
_FEWEST_IN_PANEL = 60


@dataclass(frozen=True, eq=False)
class Marks:
    """Some of `count` observations, on rank 0.

    Attributes:
        points: (n, d) their places, or the centres of their regions.
        shapes: The regions as shapely polygons, where they can be drawn so.
        levels: The value of f with which each would be fitted exactly.
        gaps: By how much that is above the estimate.
        rows: How many observations each pools.
        residuals: Deviance residuals.
    """

    count: int
    points: Floats
    shapes: list[Any]
    levels: Floats
    gaps: Floats
    rows: Floats
    fitted: Floats
    residuals: Floats
    times: Floats

    def of(self, chosen: Booleans) -> "Marks":
        """Some of them, as points."""
        columns = (self.levels, self.gaps, self.rows, self.fitted, self.residuals, self.times)
        return Marks(self.count, self.points[chosen], [], *(column[chosen] for column in columns))


class Observed:
    """The rows that were fitted. The constructor and the methods are collective."""

    def __init__(self, result: Result) -> None:
        self._result = result
        self._rows = Rows(result.domain.comm, len(result.y))
        mine = slice(None) if result.distributed else self._rows.indices
        self._fitted = result.fitted[mine]
        self._residuals = result.deviance_residuals[mine]
        self.has_values = result.family.has_residuals
        self._kept = ~np.isnan(self._fitted) & (self.has_values | (result.y > 0))
        times = np.zeros(len(result.y)) if result.times is None else result.times
        self._times = times if times.ndim == 1 else times.mean(axis=1)

    def survey_times(self) -> Floats | None:
        """The times of the data on every rank, if many rows share each; otherwise None."""
        mine = np.unique(self._times[self._kept])
        if self._rows.sum(np.array([len(mine)])) > _MOST_MARKS * self._rows.comm.size:
            return None
        times = np.unique(np.concatenate(self._rows.comm.allgather(mine)))
        return times if 0 < len(times) <= min(self._result.n / 3, _MOST_MARKS) else None

    def marks(
        self, moment: float | None = None, *, pooled: bool = True, near: Slicing | None = None
    ) -> Marks:
        """All rows, or those closest to `moment` and `near` slices; an even sample of them if they are many.

        If `pooled`, the rows at one point give one mark, from the means of what was observed and fitted there.
        """
        rows = self._rows
        result = self._result
        wanted = self._kept if moment is None else self._closest(moment)
        if near is not None and not isinstance(result.where, Regions):
            wanted = wanted & near.are_near(result.where).any(axis=1)
        keys = self._keys(pooled)
        most = _MOST_MARKS if near is None else _MOST_NEAR_SLICES
        least = np.unique(np.concatenate(rows.comm.allgather(np.unique(keys[wanted])[:most])))[:most]
        chosen = np.flatnonzero(wanted & (keys <= least.max(initial=0)))
        where: Any = result.where[chosen]
        points, at_sites, factors = self._places_and_field(chosen)
        figures = [
            at_sites,
            factors,
            result.y[chosen],
            self._fitted[chosen],
            self._residuals[chosen],
            self._times[chosen],
        ]
        own = _summed(keys[chosen], np.column_stack([np.ones(len(chosen)), *figures, points]))
        shares = collected(rows.comm, own) or [(own[0][:0], own[1][:0])]
        sums = _summed(*(np.concatenate(part) for part in zip(*shares, strict=True)))[1]
        means = sums[:, 1:] / sums[:, :1]
        at_sites, factors, observed, fitted, residuals, times = means[:, :6].T
        with np.errstate(divide="ignore", invalid="ignore"):
            link = result.family.predictor
            gaps = np.where(observed == fitted, 0.0, link(observed) - link(fitted))
        has_borders = isinstance(where, Regions) and result.domain.cell_dim > 1
        shapes = region_polygons(result.domain, where, MOST_TRIANGLES) if has_borders else []
        count = int(rows.sum(wanted))
        return Marks(
            count,
            means[:, 6:],
            shapes,
            (at_sites + gaps) * factors,
            gaps * factors,
            sums[:, 0],
            fitted,
            residuals,
            times,
        )

    def _keys(self, pooled: bool) -> Any:
        """A number for each row, in an order that is as good as random, and the same for rows that are pooled."""
        import pandas as pd

        where = self._result.where
        is_by_place = pooled and not isinstance(where, Regions)
        table = pd.DataFrame(np.asarray(where) + 0.0 if is_by_place else self._rows.indices)
        return pd.util.hash_pandas_object(table, index=False).to_numpy()

    def _closest(self, moment: float) -> Booleans:
        time = self._result.field.time
        span = np.ptp(time.knots)
        gaps = np.abs(self._times - moment)
        if time.periodic:
            gaps = np.minimum(gaps % span, -gaps % span)
        if (times := self._result.times) is not None and times.ndim == 2:
            gaps = np.maximum(gaps - (times[:, 1] - times[:, 0]) / 2, 0)
        gaps = np.where(self._kept, gaps, np.inf)
        least = np.sort(self._rows.comm.allreduce(np.sort(gaps)[:_FEWEST_IN_PANEL].tolist()))
        # A survey at this very time is shown alone, however small.
        reach = 0.0 if np.sum(least <= 1e-9 * span) > 2 else least[:_FEWEST_IN_PANEL].max(initial=0.0)
        return gaps <= min(reach, span / 10) + 1e-9 * span

    def _places_and_field(self, chosen: Integers) -> tuple[Floats, Floats, Floats]:
        """The points or the centres, f there, and what turns an integral of f into its mean."""
        result = self._result
        comm = self._rows.comm
        field = result.field
        where = result.where[chosen]
        times = None if result.times is None else result.times[chosen]
        rows = Rows(comm, len(chosen))
        sites = find_sites(field.basis, rows, where, snap=True, log_link=result.integrates_exp)
        sites = sites.during(field.time, times)
        at_sites = field.values(field.sampler_at(sites)) - sites.log_extent
        factors = sites.precision if sites.integral else np.ones(len(chosen))
        return centres_of(field.basis, sites) if isinstance(where, Regions) else where, at_sites, factors


def _summed(keys: Any, table: Floats) -> tuple[Any, Floats]:
    """The distinct keys as they first come, and the sum of the rows of each."""
    import pandas as pd

    codes, distinct = pd.factorize(keys)
    return distinct, np.column_stack([np.bincount(codes, column, len(distinct)) for column in table.T])
