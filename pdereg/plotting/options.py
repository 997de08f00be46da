"""The options of a picture, and their checks."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from pdereg.base.arrays import Floats, as_floats
from pdereg.base.errors import InputError, one_of
from pdereg.base.parallel import from_root
from pdereg.estimation.field_values import FieldValues
from pdereg.geometry.geography import Geography
from pdereg.geometry.meshed import MeshedDomain
from pdereg.io.staging import require_writable
from pdereg.physics.time_bases import Steady, TimeBasis

_MOST_PANELS = 36
_MESH = ("title", "ax", "camera")
_FIELD = (*_MESH, "label", "cmap", "limits", "times", "view", "through", "levels")
_OF_FIT = (*_FIELD, "scale", "covariates")
_ACCEPTED = {
    **dict.fromkeys(("field", "prediction"), (*_OF_FIT, "data", "physics")),
    "standard_error": (*_OF_FIT, "data", "draws", "seed"),
    "residuals": ("title", "camera", "label", "cmap", "limits"),
    "variogram": ("title", "ax"),
    "gcv": ("title", "ax"),
    "mesh": _MESH,
}
_OF_EFFECT = ("title", "ax", "label", "limits")


@dataclass(frozen=True, eq=False)
class Options:
    """What the user asked for, the same on every rank.

    Attributes:
        ax: The axes on rank 0, and True on the others.
        geography, is_world: That of the fit, and whether it is the globe, to be drawn flat.
    """

    path: Path | None = None
    kind: str = "field"
    title: str | None = None
    label: str | None = None
    cmap: Any = None
    limits: Any = None
    ax: Any = None
    times: Floats | None = None
    scale: str = "response"
    data: bool = True
    physics: bool = True
    view: str = "slices"
    through: Floats | None = None
    levels: Floats | None = None
    camera: Any = (-55.0, 25.0)
    draws: int | None = None
    seed: int = 0
    geography: Geography = Geography()  # noqa: RUF009  (frozen)
    is_world: bool = False


def read_options(
    domain: MeshedDomain,
    geography: Geography,
    time: TimeBasis,
    path: Any,
    kind: str,
    given: Mapping[str, Any],
) -> Options:
    """Check rank 0's arguments. Collective."""
    options = _shared(domain.comm, given, lambda: _checked(domain, time, path, kind, dict(given)))
    return replace(options, geography=geography)


def read_field_options(field: FieldValues, path: Any, given: Mapping[str, Any], *more: str) -> Options:
    """The same for a field that is not a fit, which also takes the options `more`."""
    domain = field.domain
    options = _shared(
        domain.comm, given, lambda: _checked(domain, field.time, path, None, dict(given), (*_FIELD, *more))
    )
    return replace(options, geography=field.basis.geography)


def read_effect_options(domain: MeshedDomain, path: Any, given: Mapping[str, Any]) -> Options:
    """The same for the picture of a smooth or a random effect."""
    return _shared(
        domain.comm, given, lambda: _checked(domain, Steady(), path, None, dict(given), _OF_EFFECT)
    )


def _shared(comm: MPI.Comm, given: Mapping[str, Any], check: Callable[[], Options]) -> Options:
    options = from_root(comm, check)
    return replace(options, ax=given.get("ax")) if comm.rank == 0 else options


def _checked(
    domain: MeshedDomain,
    time: TimeBasis,
    path: Any,
    kind: str | None,
    given: dict[str, Any],
    accepted: tuple[str, ...] = _FIELD,
) -> Options:
    import matplotlib
    from matplotlib.axes import Axes

    if kind is not None:
        accepted = _ACCEPTED[one_of("kind", kind, tuple(_ACCEPTED))]
    given = {name: value for name, value in given.items() if value is not None}
    for name, value in given.items():
        if name not in accepted:
            raise InputError(f"{name}={value!r} is not an option of this picture. Use {', '.join(accepted)}.")
        if name in ("view", "through", "levels") and domain.cell_dim != 3:
            raise InputError(f"{name}={value!r} is for solids, but the domain is {domain!r}. Leave it out.")
    for name, count, meaning in (
        ("limits", 2, "two numbers (low, high)"),
        ("camera", 2, "two angles in degrees (azimuth, elevation)"),
        ("through", 3, "a point (x, y, z)"),
        ("levels", None, "one or more numbers"),
    ):
        if name in given:
            numbers = np.atleast_1d(as_floats(given[name], name))
            fits = numbers.shape == (count or max(len(numbers), 1),) and np.isfinite(numbers).all()
            if not fits or (name == "limits" and numbers[0] >= numbers[1]):
                raise InputError(f"{name} must be {meaning}, but is {given[name]!r}.")
            given[name] = numbers
    view = given.setdefault("view", "isosurfaces" if "levels" in given else "slices")
    stray = "levels" if one_of("view", view, ("slices", "isosurfaces")) == "slices" else "through"
    if stray in given:
        raise InputError(f"{stray}= does not go with view={view!r}. Leave it out.")
    if (
        one_of("scale", given.get("scale", "response"), ("response", "link")) == "link"
        and "covariates" in given
    ):
        raise InputError("scale='link' shows f alone, which has no covariates. Leave one of them out.")
    if "cmap" in given:
        try:
            given["cmap"] = matplotlib.colormaps.get_cmap(given["cmap"])
        except (TypeError, ValueError, KeyError):
            raise InputError(
                f"cmap must name a colour map, such as 'magma', but is {given['cmap']!r}."
            ) from None
    moments = time.read_moments(given["times"]) if "times" in given else None
    given["times"] = moments
    if moments is not None and len(moments) > _MOST_PANELS:
        raise InputError(f"times has {len(moments)} entries. Draw at most {_MOST_PANELS}, or use write().")
    if "ax" in given:
        if not isinstance(given["ax"], Axes):
            raise InputError(f"ax must be one matplotlib Axes, but is a {type(given['ax']).__name__}.")
        if not time.is_steady and "times" in accepted and (moments is None or len(moments) > 1):
            raise InputError("ax= holds one panel, but the field has time. Pass one time as times=.")
        given["ax"] = True
    given.pop("covariates", None)
    given["is_world"] = domain.geography.is_globe and "camera" not in given
    return Options(None if path is None else _checked_path(path), kind or "field", **given)


def _checked_path(path: Any) -> Path:
    from matplotlib.backend_bases import FigureCanvasBase

    formats = set(FigureCanvasBase.get_supported_filetypes()) - {"pgf", "raw", "rgba"}
    if not isinstance(path, str | os.PathLike) or Path(path).suffix[1:].lower() not in formats:
        hint = f" For that kind of picture, pass kind={path!r}." if str(path) in _ACCEPTED else ""
        raise InputError(f"Cannot save a picture as {path}: path must end in .png, .pdf, .svg or .jpg.{hint}")
    require_writable(path)  # said now, because the picture may take many solves
    return Path(path)
