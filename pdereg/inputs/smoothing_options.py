"""Reading `lam`, `rho` and `cascade_rho` into a request for the statistical layer."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats, as_floats
from pdereg.base.errors import InputError
from pdereg.base.spelling import spelled
from pdereg.physics.time_bases import TIME_WEIGHT, TimeBasis
from pdereg.smoother import weight_name
from pdereg.stats.search.request import Request

CRITERIA = ("auto", "gcv", "reml", "cv")
_NAMED = "'auto', 'gcv', 'reml' or 'cv'"


def read_request(
    lam: Any,
    rho: Any,
    cascade_rho: Any,
    time: TimeBasis,
    *,
    density: float,
    terms: Sequence[str],
    is_compound: bool,
) -> Request:
    """`density` is n/|Ω|, so that λ = density·ρ/(1 − ρ). `terms` are the names of the penalised terms."""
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
        return Request(criterion=lam.lower() if levels is None else "gcv", levels=levels)
    given = Request(criterion="reml" if is_compound and levels is None else "gcv", levels=levels)
    names = [TIME_WEIGHT] * (not time.is_steady) + [weight_name(term) for term in terms[1:]]
    if len(terms) > 1 and isinstance(lam, tuple) and (time.is_steady or len(lam) != 2):
        first, *others = _one_each(lam, [weight_name(terms[0]), *names])
        return replace(given, lams=first, weights=dict(zip(names, others, strict=True)))
    if time.is_steady:
        return replace(given, lams=_positive(lam))
    space, in_time = _pairs(lam).T
    return replace(given, lams=space, weights={TIME_WEIGHT: in_time})


def _one_each(lam: tuple[Any, ...], names: list[str]) -> Floats:
    """(len(names), 1)."""
    if len(lam) != len(names):
        raise InputError(
            f"lam has {len(lam)} weights, but the model has {len(names)}: {', '.join(names)}. Give them all, or "
            "only the first field's to have REML choose the others."
        )
    return _positive(lam)[:, None]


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
