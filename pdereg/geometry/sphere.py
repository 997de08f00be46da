"""The Earth as a sphere, in km. Nothing here is collective."""

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.systems import wrapped

RADIUS = 6371.0


def on_sphere(degrees: Floats) -> Floats:
    """The points (n, 3) at longitudes and latitudes (n, 2)."""
    longitude, latitude = np.radians(degrees[:, :2]).T
    across = np.cos(latitude)
    return RADIUS * np.column_stack(
        [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
    )


def in_degrees(points: Floats) -> Floats:
    """The longitudes and latitudes (…, 2) of points (…, 3)."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))


def unrolled(corners: Floats) -> Floats:
    """Triangles or segments (m, k, 3) in degrees (m, k, 2), each in one piece, so that some pass ±180°.

    A corner at a pole gets the mean longitude of the others.
    """
    degrees = in_degrees(corners)
    is_pole = np.abs(degrees[:, :, 1]) > 90 - 1e-7
    first = np.take_along_axis(degrees[:, :, 0], is_pole.argmin(axis=1)[:, None], axis=1)
    longitudes = first + wrapped(degrees[:, :, 0] - first)
    others = np.sum(longitudes * ~is_pole, axis=1, keepdims=True) / np.sum(~is_pole, axis=1, keepdims=True)
    degrees[:, :, 0] = np.where(is_pole, others, longitudes)
    return degrees
