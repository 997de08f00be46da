"""Which variables of a raster are the components of a vector."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

# In CF's standard names: the axis of a component, its sense, and whether it is east or north and not along the grid.
_DIRECTIONS = {
    r"grid_eastward|(^|_)x(_|$)": (0, 1, False),
    r"grid_northward|(^|_)y(_|$)": (1, 1, False),
    "eastward": (0, 1, True),
    "westward": (0, -1, True),
    "northward": (1, 1, True),
    "southward": (1, -1, True),
    "upward_(air|sea_water|sea_ice)_velocity": (2, 1, False),
    "downward_(air|sea_water)_velocity": (2, -1, False),
}


class Components(NamedTuple):
    """Variables, the sign of each, and whether the first two are east and north."""

    names: list[Any]
    senses: list[float]
    is_east_north: bool = False
    has_standard_names: bool = False


def vector_among(fields: Sequence[Any], points_down: bool) -> Components | None:
    """The one that standard names show, or else names such as u10 and v10. The z axis may be one that `points_down`."""
    found = []
    for field in fields:
        if (direction := _direction(field)) is not None:
            axis, sense, is_east_north = direction
            found.append((axis, -sense if axis == 2 and points_down else sense, is_east_north, field.name))
    has_standard_names = bool(found)
    names = [str(field.name).lower() for field in fields]
    if not found and len({name[1:] for name in names}) == 1 and all(name[0] in "uvw" for name in names):
        found = [
            ("uvw".index(name[0]), 1, False, field.name) for name, field in zip(names, fields, strict=True)
        ]
    if sorted(axis for axis, *_ in found) not in ([0, 1], [0, 1, 2]):
        return None
    _, senses, are_east_north, variables = zip(*sorted(found), strict=True)
    return Components(list(variables), list(map(float, senses)), are_east_north[0], has_standard_names)


def _direction(field: Any) -> tuple[int, int, bool] | None:
    name = str(field.attrs.get("standard_name", ""))
    # A modifier after a blank, such as standard_error, makes it another quantity.
    return next(
        (found for words, found in _DIRECTIONS.items() if re.search(words, name) and " " not in name), None
    )
