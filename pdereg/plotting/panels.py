"""What each panel of a field's picture holds. All ranks work it out, and rank 0 gets the content."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from pdereg.base.arrays import Floats
from pdereg.base.parallel import total
from pdereg.geometry.map_outline import outline_of
from pdereg.geometry.sphere import in_degrees
from pdereg.physics.time_bases import TimeBasis
from pdereg.plotting import sections
from pdereg.plotting.marks import Marks, Observed
from pdereg.plotting.options import Options
from pdereg.plotting.patches import Patch
from pdereg.plotting.slicing import Slicing
from pdereg.plotting.world import around_middle, flat_patch, middle_of
from pdereg.results.maps import FieldsMap, Map

_PANELS = 6
_DETAIL_OF_COVARIATES = 12

type Scale = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Panel:
    """The field at one time, on the scale that is shown.

    Attributes:
        patches: The whole sheet, three slices, or an isosurface for each level.
        extremes: The least and the greatest value that the colours must span.
        dots: The values of the `marks`, if they have any.
    """

    title: str
    patches: list[Patch]
    extremes: Floats
    marks: Marks | None
    dots: Floats | None


def panels_of(
    shown: Map, options: Options, observed: Observed | None, scale: Scale, slicing: Slicing | None
) -> list[Panel]:
    """A panel for each of the map's values at each time, which `scale` converts. Collective.

    A solid is cut as `slicing` says, if that is given.
    """
    field = shown.field
    basis = field.basis
    time = field.time
    solid = field.domain.cell_dim == 3
    detail = _DETAIL_OF_COVARIATES if shown.rows.has_detail else 1
    moments = _moments(time, observed) if options.times is None else options.times
    by_moment = [shown.at_dofs(moment) for moment in moments]
    frames = [
        (name, moment, basis.function(values[name], "f").x.array.copy())
        for name in shown.titles
        for moment, values in zip(moments, by_moment, strict=True)
    ]
    on_map = outline_of(field.domain).contains(basis.points)
    extremes = _extremes(field.domain.comm, [scale(frame[on_map]) for *_, frame in frames])

    panels = []
    for name, moment, frame in frames:
        if solid and options.view == "isosurfaces":
            levels = _levels(*extremes) if options.levels is None else options.levels
            patches = [sections.isosurface(basis, scale(frame), level) for level in levels]
        else:
            if slicing is not None:
                patches = [sections.cross_section(basis, frame, slicing, axis, detail) for axis in range(3)]
            else:
                patches = [sections.sheet(basis, frame, detail)]
            if shown.rows.has_detail:
                patches = [
                    replace(one, values=shown.at(one.points, moment)[name][: len(one.points)])
                    for one in patches
                ]
            patches = [replace(patch, values=scale(patch.values)) for patch in patches]
        marks = dots = None
        if observed is not None and options.data and (slicing is not None or not solid):
            marks = observed.marks(None if time.is_steady else moment, near=slicing)
            if options.kind != "standard_error" and observed.has_values:
                dots = scale(marks.levels + _above_field(shown, name, marks.points, moment))
        if options.is_world:
            middle = middle_of(field.domain)
            patches = [flat_patch(patch, middle) for patch in patches]
            marks = (
                None
                if marks is None
                else replace(marks, points=around_middle(in_degrees(marks.points), middle))
            )
        spanned = extremes if solid and options.view == "isosurfaces" else np.zeros(0)
        title = " · ".join(filter(None, [shown.titles[name] * (len(shown.titles) > 1), time.title(moment)]))
        panels.append(Panel(title, patches, spanned, marks, dots))
    return panels


def _above_field(shown: Map, name: str, points: Floats, moment: float) -> Floats:
    """What the map adds to f at rank 0's points, and the mean of that at those which are just off the mesh."""
    added = (shown.at(points, moment)[name] - FieldsMap({"f": shown.field}).at(points, moment)["f"])[
        : len(points)
    ]
    known = added[~np.isnan(added)]
    return np.where(np.isnan(added), known.mean() if len(known) else np.nan, added)


def _moments(time: TimeBasis, observed: Observed | None) -> Floats:
    """Even times, moved to those of the surveys if the data have any, or else rounded."""
    if time.is_steady:
        return time.knots
    first, last = time.knots[[0, -1]]
    even = np.linspace(first, last, _PANELS, endpoint=not time.periodic)
    surveys = None if observed is None else observed.survey_times()
    if surveys is not None and len(surveys) > 1:
        return (
            surveys
            if len(surveys) <= _PANELS
            else np.unique(surveys[np.abs(surveys[:, None] - even).argmin(axis=0)])
        )
    unit = 10 ** np.floor(np.log10((last - first) / 20))
    if time.clock.dated:
        units = (1.0, 1 / 24, 1 / 1440, 1 / 86400)
        unit = next((unit for unit in units if last - first >= _PANELS * unit), unit)
    return (
        np.unique(np.clip(np.round(even / unit), np.ceil(first / unit), np.floor(last / unit))) * unit + 0.0
    )


def _extremes(comm: MPI.Comm, frames: list[Floats]) -> Floats:
    ends = [
        [np.max(sign * frame[np.isfinite(frame)], initial=-np.inf) for sign in (-1, 1)] for frame in frames
    ]
    return total(comm, np.max(ends, axis=0), MPI.MAX) * [-1, 1]


def _levels(low: float, high: float) -> Floats:
    """Round levels between the extremes. The zero of a signed field is left out: it would hide the rest."""
    size = max(-low, high)
    if not high - low > 1e-7 * size:
        return np.zeros(0)
    signed = min(-low, high) > 0.4 * size
    levels = (
        size * np.array([-0.7, -0.35, 0.35, 0.7])
        if signed
        else low + (high - low) * np.array([0.25, 0.5, 0.75])
    )
    return np.round(levels, int(-np.floor(np.log10((high - low) / 20))))
