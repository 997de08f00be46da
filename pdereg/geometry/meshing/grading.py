"""Functions to pass as `h`, for meshes that are finer where the field needs it. None is collective."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from pdereg.base.arrays import Floats, as_floats
from pdereg.base.errors import InputError
from pdereg.geometry.checks import as_coordinates, positive_number, require_finite

_NEIGHBOURS = 16


def size_by_density(
    points: Any, *, smallest: float | None = None, largest: float | None = None
) -> Callable[[Floats], Floats]:
    """A mesh size that follows the spacing of the data, with about two nodes for each distinct site.

    Args:
        points: The (n, d) sites of the data.
        smallest: The lower limit of the size; by default `largest` / 50.
        largest: The upper limit; by default a twentieth of the longest side of the sites' bounding box.

    Returns:
        A function from (m, d) points to (m,) lengths.
    """
    sites = np.unique(_checked_sites(points), axis=0)
    smallest, largest = _limits(sites, smallest, largest, 50)
    dim = sites.shape[1]
    neighbours = min(_NEIGHBOURS, len(sites))
    tree = KDTree(sites)
    # A ball that holds k sites is to hold 2k nodes; one of radius h holds 3.6 in 2D and 5.9 in 3D.
    share = ((3.6 if dim == 2 else 5.9) / (2 * neighbours)) ** (1 / dim)

    def size(where: Floats) -> Floats:
        radii = tree.query(_checked_query(where, dim), k=[neighbours])[0][:, 0]
        return np.clip(share * radii, smallest, largest)

    return size


def size_by_speed(
    transport: Callable[[Floats], Any],
    points: Any,
    *,
    smallest: float | None = None,
    largest: float | None = None,
) -> Callable[[Floats], Floats]:
    """A mesh size that shrinks as the transport quickens: 1/h rises linearly with the speed.

    Args:
        transport: A function from (m, d) points to (m, d) velocities. NaN counts as still.
        points: (n, d) points spread over the domain, such as the sites of the data or the grid of a current.
            The greatest speed among them gets the smallest size.
        smallest: The size at that speed and above; by default `largest` / 5.
        largest: The size at rest; by default a twentieth of the longest side of the points' bounding box.

    Returns:
        A function from (m, d) points to (m,) lengths.
    """
    if not callable(transport):
        raise InputError(f"transport must be a function of (n, d) points; got {type(transport).__name__}.")
    sites = _checked_sites(points)
    smallest, largest = _limits(sites, smallest, largest, 5)

    def speed(where: Floats) -> Floats:
        velocity = as_floats(transport(where), "The result of transport")
        if velocity.shape != where.shape:
            raise InputError(
                f"transport must return shape {where.shape}, as its points; got {velocity.shape}."
            )
        return np.nan_to_num(np.linalg.norm(velocity, axis=1))

    fastest = speed(sites).max()
    if not fastest:
        raise InputError("transport is zero at all the points. Pass points where it flows, or a number as h.")

    def size(where: Floats) -> Floats:
        share = np.minimum(speed(_checked_query(where, sites.shape[1])) / fastest, 1)
        return 1 / (share / smallest + (1 - share) / largest)

    return size


def _checked_sites(points: Any) -> Floats:
    sites = as_coordinates(points, "points")
    require_finite(sites, "points")
    return sites


def _checked_query(where: Any, dim: int) -> Floats:
    where = as_floats(where, "points")
    if where.shape[1:] != (dim,):
        raise InputError(f"This size was made from points in {dim}D, but is asked for shape {where.shape}.")
    return where


def _limits(
    sites: Floats, smallest: float | None, largest: float | None, ratio: float
) -> tuple[float, float]:
    smallest = None if smallest is None else positive_number(smallest, "smallest")
    if largest is None:
        largest = max(float(np.ptp(sites, axis=0).max()) / 20, smallest or 0)
        if not largest:
            raise InputError("All points coincide, which sets no size. Give largest.")
    largest = positive_number(largest, "largest")
    if smallest is None:
        return largest / ratio, largest
    if smallest > largest:
        raise InputError(f"smallest={smallest:g} is above largest={largest:g}. Swap them.")
    return smallest, largest
