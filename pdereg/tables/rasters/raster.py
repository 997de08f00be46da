"""A raster that is read only where it is needed. Its gaps are NaN."""

import copy
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.base.packing import is_xarray, unpacked
from pdereg.base.systems import could_be_degrees, ground_frames, turned
from pdereg.tables.rasters.axes import Axis, axis_of, dims_by_axis
from pdereg.tables.rasters.files import completed, is_raster_file, opened_raster, reading
from pdereg.tables.rasters.placing import has_system, system_of
from pdereg.tables.rasters.vectors import Components, vector_among


def is_raster(value: Any) -> bool:
    """Whether it is the path of a raster, or an xarray object that has an x and a y axis."""
    if isinstance(value, str | os.PathLike):
        return is_raster_file(value)
    is_grid = is_xarray(value) and len(value.dims) > 1
    return isinstance(value, Raster) or (is_grid and {"x", "y"} <= dims_by_axis(value).keys())


class Raster:
    """It does not change with the object that it was made from.

    Attributes:
        name: That of its variable or its file.
        axes: By "x", "y" and perhaps "z" and "t".
        crs: Its coordinate system, or None.
        points_down: Whether its z is a depth, as the attribute `positive` says.
        shape: That of one value: () for a number, or (k,) for k bands or variables.
    """

    def __init__(
        self, source: Any, names: Sequence[str] = (), variables: Sequence[Any] | None = None
    ) -> None:
        """`source` is a DataArray, a Dataset or a path. Its dimensions may also have the `names` of x, y and z."""
        is_path = isinstance(source, str | os.PathLike)
        self.name = str(source if is_path else getattr(source, "name", None) or "the raster")
        # A file that was left open could not be replaced, and would fail to close when Python ends.
        self._source: Any = (
            Path(source).expanduser().absolute() if is_path else completed(_as_dataset(source))
        )
        opened: Any = opened_raster(source) if is_path else nullcontext((self._source, variables))
        with opened as (whole, chosen):
            used = whole if chosen is None else whole[chosen]
            if {"x", "y"} <= dims_by_axis(used).keys() and has_system(whole):
                names = ()  # it knows which way is east
            self._components = _components_of(whole, dims_by_axis(used, names), chosen, self.name)
            field = whole[self._components.names[0]]
            dims = {
                axis: dim
                for axis, dim in dims_by_axis(field, names).items()
                if axis in "xy" or field.sizes[dim] > 1
            }
            self.crs, factors = system_of(whole, field, dims["x"], dims["y"])
            options: dict[str, Any] = {
                "x": {"factor": factors[0], "is_longitude": self.crs is not None and self.crs.is_geographic},
                "y": {"factor": factors[1]},
            }
            self.axes = {
                axis: axis_of(whole, field, dim, self.name, **options.get(axis, {}))
                for axis, dim in dims.items()
            }
            self.points_down = _points_down(whole, dims)
        count = len(self._components.names)
        within = tuple(size for dim, size in field.sizes.items() if dim not in dims.values() and size > 1)
        self.shape = (count,) * (count > 1) + within
        if not is_path:
            self._source = whole[self._components.names].copy(deep=True)

    @contextmanager
    def held_open(self) -> Iterator["Raster"]:
        """The same raster, for reading many windows."""
        is_closed = isinstance(self._source, Path)
        with opened_raster(self._source) if is_closed else nullcontext((self._source, None)) as (whole, _):
            held = copy.copy(self)
            held._source = whole
            yield held

    def window(self, spans: Mapping[str, tuple[float, float]]) -> tuple[dict[str, Axis], Floats]:
        """The axes and the values (nx, ny, …) of the cells within and next to the `spans` of some axes.

        The components of a vector are along its own axes.
        """
        axes = {
            name: axis.around(*spans[name]) if name in spans else axis for name, axis in self.axes.items()
        }
        cuts = {axis.dim: slice(axis.positions.min(), axis.positions.max() + 1) for axis in axes.values()}
        names, senses, is_east_north, _ = self._components
        with self.held_open() as held, reading(self.name):
            parts = [
                unpacked(held._source[name].isel(cuts)).transpose(*cuts, ...).to_numpy() for name in names
            ]
        values = np.stack([sense * part for sense, part in zip(senses, parts, strict=True)], axis=len(axes))
        values = values[np.ix_(*(axis.positions - axis.positions.min() for axis in axes.values()))]
        values = values.reshape(*map(len, axes.values()), *self.shape)
        if is_east_north and self.crs is not None and len(self.shape) == 1:
            nodes = np.stack(np.meshgrid(axes["x"].nodes, axes["y"].nodes, indexing="ij"), axis=-1).reshape(
                -1, 2
            )
            frames = np.repeat(ground_frames(nodes, self.crs), values[0, 0, ..., 0].size, axis=0)
            values = turned(values.reshape(len(frames), -1), frames).reshape(values.shape)
        return axes, values

    @property
    def bounds(self) -> Floats:
        """(2, 2) the lowest and the highest x and y of its cells."""
        return np.array([(self.axes[axis].lower[0], self.axes[axis].upper[-1]) for axis in "xy"]).T

    def system_beside(self, degrees: Any) -> Any:
        """Its own, or else the system `degrees` if its axes could be in that."""
        corners = np.column_stack([self.axes[axis].nodes[[0, -1]] for axis in "xy"])
        return self.crs or (degrees if could_be_degrees(corners).all() else None)


def as_raster(source: Any, names: Sequence[str] = ()) -> Raster:
    return source if isinstance(source, Raster) else Raster(source, names)


def _components_of(whole: Any, dims: dict[str, Any], chosen: Sequence[Any] | None, name: str) -> Components:
    """The variables that lie on the grid. Those of a vector come in its order, if their names tell it."""
    if not {"x", "y"} <= dims.keys() or not all(dims[axis] in whole.coords for axis in "xy"):
        raise InputError(
            f"{name} must have coordinates along dimensions such as x and y, or lon and lat, but has the "
            f"dimensions {list(whole.dims)}. Rename them, or put a rotated or curved grid on straight axes."
        )
    plane = [dims["x"], dims["y"]]
    names = list(chosen or variables_on(whole, plane))
    if not names or any(not set(plane) <= set(whole[one].dims) for one in names):
        raise InputError(f"{name} has no variable along {plane[0]!r} and {plane[1]!r}.")
    components = vector_among([whole[one] for one in names], _points_down(whole, dims))
    if components is None or (chosen is not None and not components.has_standard_names):
        components = Components(names, [1.0] * len(names))
    fields = [whole[one] for one in components.names]
    if wrong := [field for field in fields if field.dtype.kind not in "biuf"]:
        raise InputError(f"A raster must hold numbers, but {wrong[0].name} holds {wrong[0].dtype}.")
    if len({frozenset(field.dims) for field in fields}) > 1:
        raise InputError(
            f"The variables {components.names} of {name} have different dimensions. Select some."
        )
    return components


def _points_down(whole: Any, dims: dict[str, Any]) -> bool:
    return "z" in dims and str(whole[dims["z"]].attrs.get("positive")).lower() == "down"


def variables_on(whole: Any, dims: Sequence[Any]) -> list[Any]:
    """The names of a Dataset's fields along those dimensions, without the variables that only describe others."""
    keys = ("bounds", "coordinates", "cell_measures", "ancillary_variables")
    texts = [str((one.encoding | one.attrs).get(key, "")) for one in whole.variables.values() for key in keys]
    auxiliary = " ".join(texts).split()
    return [
        name for name, one in whole.data_vars.items() if set(dims) <= set(one.dims) and name not in auxiliary
    ]


def in_order_of(axes: Sequence[Any], grid: Any) -> Any:
    """A DataArray with the dimension of each of the `axes` first, or else its x, y and z."""
    own = [getattr(axis, "dims", [None])[0] for axis in axes]
    by_name = [dim for axis, dim in dims_by_axis(grid).items() if axis != "t"][: len(axes)]
    order = own if len(set(own) & set(grid.dims)) == len(axes) else by_name
    if len(order) == len(axes) and order is by_name and all(dim in grid.coords for dim in order):
        # Plain axes that are plainly those of other dimensions, such as (lat, lon), mean those.
        holders = [[dim for dim in order if np.array_equal(grid[dim], axis)] for axis in axes]
        order = [found[0] for found in holders] if {len(found) for found in holders} == {1} else order
    return grid.transpose(*order, ...) if len(order) == len(axes) else grid


def _as_dataset(source: Any) -> Any:
    if hasattr(source, "data_vars"):
        return source
    return source.to_dataset(name="this one" if source.name in (None, *source.coords) else source.name)
