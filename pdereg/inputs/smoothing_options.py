"""Reading `lam`, `rho` and `cascade_rho` into a request for the statistical layer."""

from itertools import product
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats, as_floats
from pdereg.base.errors import InputError
from pdereg.base.spelling import spelled
from pdereg.physics.time_bases import TIME_WEIGHT, TimeBasis
from pdereg.stats.search.request import Request

CRITERIA = ("auto", "gcv", "reml", "cv")
_NAMED = "'auto', 'gcv', 'reml' or 'cv'"


def read_request(lam: Any, rho: Any, cascade_rho: Any, time: TimeBasis, density: float) -> Request:
    """`density` is n/|Ω|, so that λ = density·ρ/(1 − ρ)."""
    levels = None if cascade_rho is None else _from_rho(cascade_rho, "cascade_rho", density)
    if rho is not None:
        if not (isinstance(lam, str) and lam in ("auto", "gcv")):
            raise InputError("lam and rho say the same thing in two ways. Pass only one of them.")
        if not time.is_steady:
            remedy = spelled("lam=(space, time)", "--lam SPACE:TIME")
            raise InputError(f"rho is not defined for a model with time. Pass {remedy}.")
        lam = _from_rho(rho, "rho", density)
    if isinstance(lam, str):
        if lam.lower() not in CRITERIA:
            raise InputError(f"lam must be a positive number, a list of them, {_NAMED}, but is {lam!r}.")
        if lam.lower() in ("reml", "cv") and levels is not None:
            raise InputError(f"cascade_rho is the grid of the cascade, which lam={lam!r} does not use.")
        return Request(criterion=lam.lower(), levels=levels)
    if time.is_steady:
        return Request(lams=_positive(lam), levels=levels)
    space, in_time = _pairs(lam).T
    return Request(lams=space, weights={TIME_WEIGHT: in_time}, levels=levels)


def _positive(lam: Any) -> Floats:
    values = np.atleast_1d(as_floats(lam, "lam"))
    if values.ndim != 1 or not len(values) or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(f"lam must be a positive number, a list of them, {_NAMED}, but is {lam!r}.")
    return values


def _from_rho(rho: Any, name: str, density: float) -> Floats:
    values = np.atleast_1d(as_floats(rho, name))
    if values.ndim != 1 or not len(values) or not ((values > 0) & (values < 1)).all():
        raise InputError(f"{name} must lie strictly between 0 and 1, but is {rho!r}.")
    return density * values / (1 - values)


def _pairs(lam: Any) -> Floats:
    """(k, 2) from a tuple (space, time) of numbers or lists, or from a list of such pairs."""
    if isinstance(lam, list | np.ndarray) and len(lam) and all(np.shape(pair) == (2,) for pair in lam):
        return np.array([_positive(pair) for pair in lam])
    if (
        isinstance(lam, tuple | list | np.ndarray)
        and len(lam) == 2
        and not any(isinstance(part, str) for part in lam)
    ):
        return np.array(list(product(_positive(lam[0]), _positive(lam[1]))))
    raise InputError(f"With time, lam must be (space, time), a list of such pairs, {_NAMED}, but is {lam!r}.")
