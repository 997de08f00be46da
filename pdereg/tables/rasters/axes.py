"""Which dimension of a raster is which axis, and where its cells lie along each."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats, Integers
from pdereg.base.errors import InputError
from pdereg.base.extras import geo_library
from pdereg.base.packing import unpacked
from pdereg.base.systems import LATITUDE, LONGITUDE, longitude_span, wrapped

_NAMES = {
    "x": re.compile(r"x|xc|east(ing)?|" + LONGITUDE.pattern, re.IGNORECASE),
    "y": re.compile(r"y|yc|north(ing)?|" + LATITUDE.pattern, re.IGNORECASE),
    "z": re.compile(r"z|depth|height|lev(el)?|elevation|altitude", re.IGNORECASE),
    "t": re.compile(r"t|time|date|valid_time", re.IGNORECASE),
}
_IN_CF = {"x": ("X", "longitude"), "y": ("Y", "latitude"), "z": ("Z", "vertical"), "t": ("T", "time")}


@dataclass(frozen=True, eq=False)
class Axis:
    """The cells along one dimension, in rising order. Times are in days, since 1970 if they are dates.

    Attributes:
        nodes, lower, upper: Where each value lies, and the ends of its cell.
        positions: Of the cells along the dimension.
        centres: The `nodes` of the whole dimension in its own order, and longitudes in its own convention.
        kind: "numbers", "dates" or "durations".
        has_cells: Whether its values are those of whole cells, as bounds say.
    """

    dim: Any
    nodes: Floats
    lower: Floats
    upper: Floats
    positions: Integers
    centres: Floats
    kind: str = "numbers"
    has_cells: bool = False

    def __len__(self) -> int:
        return len(self.nodes)

    def __getitem__(self, cut: Any) -> "Axis":
        return replace(
            self, **{name: getattr(self, name)[cut] for name in ("nodes", "lower", "upper", "positions")}
        )

    def around(self, low: float, high: float) -> "Axis":
        """The cells that meet a span, with a node on either side of it."""
        start = min(np.searchsorted(self.nodes, low) - 1, np.searchsorted(self.upper, low), len(self) - 2)
        stop = max(np.searchsorted(self.nodes, high, "right") + 1, np.searchsorted(self.lower, high))
        return self[max(start, 0) : max(stop, 2)]

    @property
    def middle(self) -> float:
        return float(self.nodes[[0, -1]].mean())


def dims_by_axis(grid: Any, names: Sequence[str] = ()) -> dict[str, Any]:
    """The dimension of each of x, y, z and t that it has, in this order. The user's `names` come first."""
    geo_library("cf_xarray", "A raster")
    # Bare coordinates, since cf_xarray warns of the variables that attributes name and a DataArray has lost.
    bare = geo_library("xarray", "A raster").Dataset(
        coords={
            dim: (dim, [0], _without(grid[dim].attrs, "bounds")) for dim in grid.dims if dim in grid.coords
        }
    )
    by_cf = bare.cf.axes | bare.cf.coordinates
    candidates = [
        *zip("xyz", names, strict=False),
        *(("t", dim) for dim in bare.dims if grid[dim].dtype.kind in "Mm"),
        *((axis, dim) for axis, keys in _IN_CF.items() for key in keys for dim in by_cf.get(key, ())),
        *(
            (axis, dim)
            for axis, pattern in _NAMES.items()
            for dim in grid.dims
            if pattern.fullmatch(str(dim))
        ),
    ]
    found: dict[str, Any] = {}
    for axis, dim in candidates:
        if dim in grid.dims and dim not in found.values():
            found.setdefault(axis, dim)
    return {axis: found[axis] for axis in "xyzt" if axis in found}


def axis_of(
    whole: Any, field: Any, dim: Any, name: str, *, factor: float = 1.0, is_longitude: bool = False
) -> Axis:
    """That of a `field` in the Dataset `whole`, which is called `name`. The `factor` converts its unit."""
    coordinates, kind = _as_numbers(whole[dim], name) if dim in whole.coords else (np.zeros(0), "")
    coordinates *= factor
    ends = None
    bounds = whole[dim].attrs.get("bounds") or whole[dim].encoding.get("bounds")
    if bounds in whole.variables and whole[bounds].ndim == 2 and whole[bounds].size == 2 * len(coordinates):
        ends = factor * _as_numbers(whole[bounds].transpose(dim, ...), name)[0]
    nodes = coordinates
    if is_longitude and len(nodes) > 1:
        nodes = _in_one_piece(nodes)
        ends = ends if ends is None or len(ends) < 3 else wrapped(ends - nodes[:, None]) + nodes[:, None]
    is_at_points = re.search(
        rf"\b({re.escape(str(dim))}|area):( \w+:)* point", field.attrs.get("cell_methods", "")
    )
    if ends is not None and not is_at_points:
        nodes = ends.mean(axis=1)
    centres = wrapped(nodes, coordinates) if is_longitude else nodes
    # Coordinates that are not at a side of their cells stay, so that a grid like this one aligns with it.
    if ends is None or np.nanmedian(np.abs(centres - coordinates) - np.ptp(ends, axis=1) / 4) < 0:
        centres = coordinates
    order = np.argsort(nodes, kind="stable")[: np.isfinite(nodes).sum()]
    nodes = nodes[order]
    if len(nodes) < 2 or not (np.diff(nodes) > 0).all():
        raise InputError(f"{name} needs two or more distinct coordinates along {dim!r}.")
    edges = np.r_[
        1.5 * nodes[0] - nodes[1] / 2, (nodes[1:] + nodes[:-1]) / 2, 1.5 * nodes[-1] - nodes[-2] / 2
    ]
    lower, upper = (edges[:-1], edges[1:]) if ends is None else np.sort(ends[order], axis=1).T
    axis = Axis(dim, nodes, lower, upper, order, centres, kind, ends is not None and not is_at_points)
    return _all_round(axis) if is_longitude else axis


def _without(attributes: dict[str, Any], name: str) -> dict[str, Any]:
    return {key: value for key, value in attributes.items() if key != name}


def _as_numbers(coordinate: Any, name: str) -> tuple[Floats, str]:
    """And their kind."""
    xarray = geo_library("xarray", "A raster")
    if getattr(coordinate.dtype, "tz", None) is not None:
        coordinate = xarray.DataArray(coordinate.to_index().tz_convert(None).to_numpy())
    values = coordinate.to_numpy()
    if values.dtype.kind == "O" and hasattr(values.flat[0], "calendar"):
        values = _in_usual_calendar(values, name)
    if values.dtype.kind == "M":
        return (values - np.datetime64("1970-01-01")) / np.timedelta64(1, "D"), "dates"
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D"), "durations"
    if values.dtype.kind not in "iuf":
        raise InputError(
            f"{name} must have numbers or times along {coordinate.name!r}, but has {values.dtype}."
        )
    return unpacked(xarray.DataArray(values, attrs=coordinate.attrs)).to_numpy(), "numbers"


def _in_usual_calendar(dates: Any, name: str) -> Any:
    """Climate models' years lack leap days, or have 360 days. Those are spread evenly over the real year."""
    xarray = geo_library("xarray", "A raster")
    distinct, position = np.unique(dates.ravel(), return_inverse=True)
    steps = xarray.DataArray(np.arange(len(distinct)), {"time": distinct})
    try:
        steps = steps.convert_calendar("standard", align_on="year", use_cftime=False)
    except ValueError as error:
        raise InputError(f"The times of {name} cannot be read as ordinary dates ({error}).") from None
    found = np.full(len(distinct), np.datetime64("NaT", "us"))
    found[steps.to_numpy().astype(int)] = steps["time"].to_numpy()
    return found[position].reshape(dates.shape)


def _in_one_piece(longitudes: Floats) -> Floats:
    """A region's 350, …, 359, 0, …, 10 as −10, …, 10. Those that go all round stay as they are."""
    widest = np.diff(np.sort(longitudes)).max()
    if len(longitudes) < 3 or widest <= 1.5 * max(
        360 - np.ptp(longitudes), np.median(np.abs(np.diff(longitudes)))
    ):
        return longitudes
    return wrapped(longitudes, longitude_span(longitudes)[0])


def _all_round(axis: Axis) -> Axis:
    """If its cells go round the Earth, the last comes before the first too, and the first after the last."""
    gap = 360 - np.ptp(axis.nodes)
    if not 1e-6 < gap < 1.5 * np.diff(axis.nodes).max():
        return axis
    cells = np.arange(-1, len(axis) + 1)
    turns = 360.0 * (cells // len(axis))
    longer = axis[cells % len(axis)]
    lower, upper = longer.lower + turns, longer.upper + turns
    return replace(longer, nodes=longer.nodes + turns, lower=lower, upper=np.append(lower[1:], upper[-1]))
