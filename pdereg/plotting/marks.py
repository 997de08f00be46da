"""A fit's observations, thinned out and brought to rank 0."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdereg.base.arrays import Booleans, Floats, Integers
from pdereg.base.rows import Rows
from pdereg.estimation.surveying import centres_of
from pdereg.geometry.meshed import MeshedDomain
from pdereg.geometry.region_integrals import CellTags
from pdereg.geometry.regions import Regions, shapes_of
from pdereg.inputs.sites import find_sites
from pdereg.plotting.patches import MOST_TRIANGLES
from pdereg.results.result import Result

_MOST_MARKS = 3000
_FEWEST_IN_PANEL = 60
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Marks:
    """Some of `count` observations, on rank 0.

    Attributes:
        points: (n, d) their places, or the centres of their regions.
        shapes: The regions as shapely polygons, where they can be drawn so.
        levels: The value of f with which each would be fitted exactly.
        residuals: Deviance residuals.
    """

    count: int
    points: Floats
    shapes: list[Any]
    levels: Floats
    fitted: Floats
    residuals: Floats
    times: Floats


class Observed:
    """The rows that were fitted. The constructor and the methods are collective."""

    def __init__(self, result: Result) -> None:
        self._result = result
        self._rows = Rows(result.domain.comm, len(result.y))
        mine = slice(None) if result.distributed else self._rows.indices
        self._fitted = result.fitted[mine]
        self._residuals = result.deviance_residuals[mine]
        self._kept = ~np.isnan(self._fitted)
        times = np.zeros(len(result.y)) if result.times is None else result.times
        self._times = times if times.ndim == 1 else times.mean(axis=1)

    def survey_times(self) -> Floats | None:
        """The times of the data on every rank, if many rows share each; otherwise None."""
        mine = np.unique(self._times[self._kept])
        if self._rows.sum(np.array([len(mine)])) > _MOST_MARKS * self._rows.comm.size:
            return None
        times = np.unique(np.concatenate(self._rows.comm.allgather(mine)))
        return times if 0 < len(times) <= min(self._result.n / 3, _MOST_MARKS) else None

    def marks(self, moment: float | None = None) -> Marks:
        """All rows, or those closest to `moment`; an even sample of them if they are many."""
        rows = self._rows
        result = self._result
        wanted = self._kept if moment is None else self._closest(moment)
        count = int(rows.sum(wanted))
        chosen = np.flatnonzero(wanted & (rows.indices * _GOLDEN % 1 * count < _MOST_MARKS))
        where = result.where[chosen]
        points, levels = self._places_and_levels(chosen)
        columns = (points, levels, self._fitted[chosen], self._residuals[chosen], self._times[chosen])
        points, *rest = (np.concatenate(rows.comm.gather(column) or [column[:0]]) for column in columns)
        shapes = (
            _polygons(result.domain, where) if isinstance(where, Regions) and result.domain.dim == 2 else []
        )
        return Marks(count, points, shapes, *rest)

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

    def _places_and_levels(self, chosen: Integers) -> tuple[Floats, Floats]:
        result = self._result
        comm = self._rows.comm
        field = result.field
        link = result.family.predictor
        where = result.where[chosen]
        times = None if result.times is None else result.times[chosen]
        rows = Rows(comm, len(chosen))
        sites = find_sites(field.basis, rows, where, snap=True, log_link=result.integrates_exp)
        sites = sites.during(field.time, times)
        at_sites = field.values(field.sampler_at(sites)) - sites.log_extent
        with np.errstate(divide="ignore", invalid="ignore"):
            levels = at_sites + link(result.y[chosen]) - link(self._fitted[chosen])
        levels = np.where(result.y[chosen] == self._fitted[chosen], at_sites, levels)
        if not isinstance(where, Regions):
            return where, levels
        return centres_of(field.basis, sites), levels * (sites.precision if sites.integral else 1.0)


def _polygons(domain: MeshedDomain, regions: Regions) -> list[Any]:
    """All ranks' regions as polygons on rank 0; none if they are cells of a very fine mesh. Collective."""
    import shapely

    shapes = [shape for share in domain.comm.gather(shapes_of(regions)) or [] for shape in share]
    if domain.comm.bcast(all(isinstance(shape, shapely.Geometry) for shape in shapes)):
        return shapes
    mesh = domain.to_arrays() if domain.num_cells <= MOST_TRIANGLES else None
    if mesh is None:
        return []

    def polygon(shape: Any) -> Any:
        if isinstance(shape, CellTags):
            tags = [domain.tag_names[tag][1] if isinstance(tag, str) else tag for tag in shape.tags]
            shape = np.flatnonzero(np.isin(mesh["cell_tags"], tags))
        if isinstance(shape, np.ndarray):
            return shapely.union_all(shapely.polygons(mesh["nodes"][mesh["cells"][shape]]))
        return shape

    return [polygon(shape) for shape in shapes]
