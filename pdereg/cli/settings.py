"""From the text of options to λ, the PDE and the model of time. Nothing here is collective."""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from pdereg.base.arrays import as_floats
from pdereg.base.errors import InputError
from pdereg.cli.domains import read_side_table
from pdereg.inputs.smoothing_options import CRITERIA
from pdereg.physics.known.interpolation import Gridded, Scattered
from pdereg.physics.pde import PDE, TERMS, Dirichlet, Unknown
from pdereg.physics.time import Parabolic, Splines
from pdereg.tables.opening import TableFile
from pdereg.tables.rasters.raster import as_raster, is_raster
from pdereg.tables.text.cells import name_key

_DEFAULT_KNOTS = 8
_UNKNOWN = re.compile(r"(?:unknown|varying)(?::(.+))?", re.IGNORECASE)


def refuse_chosen(options: Namespace) -> None:
    """The options that make no sense beside --auto."""
    chosen = ("lam", "rho", *TERMS, "tension", "misfit_weight", "dirichlet", "dirichlet_on")
    _refuse(
        options, chosen, "does not go with --auto, which chooses the PDE and λ itself. Leave one of them out"
    )


def smoothing(options: Namespace) -> dict[str, Any]:
    """`lam` or `rho`, for `Model.fit`; neither if it is left to the default."""
    if getattr(options, "rho", None) is not None:
        if (rho := _numbers(options.rho)) is None:
            raise InputError(f"--rho must be a number or a list such as 0.1,0.5, but is {options.rho!r}.")
        return {"rho": rho}
    if options.lam is None:
        return {}
    if options.lam.lower() in CRITERIA:
        return {"lam": options.lam}
    parts: list[Any] = [_numbers(part) for part in options.lam.split(":")]
    if options.time and len(parts) == 1 and np.size(parts[0]) == 2:
        parts = parts[0]
    usual = 2 if options.time else 1
    has_lists = any(isinstance(part, list) for part in parts)
    if None in parts or len(parts) < usual or (len(parts) > usual and has_lists):
        in_space = "a number, a list such as 0.1,1,10"
        with_time = "SPACE:TIME, such as 1:0.1 or 1,10:0.1,1"
        forms = with_time if options.time else in_space
        raise InputError(
            f"--lam must be {forms}, one number for each weight as in A:B:C, auto, gcv, reml or cv, "
            f"but is {options.lam!r}."
        )
    return {"lam": tuple(parts) if len(parts) > 1 else parts[0]}


def quantile(options: Namespace) -> Any:
    if options.quantile is not None and _numbers(options.quantile) is None:
        raise InputError(
            f"--quantile must be a number or a list such as 0.1,0.5,0.9, but is {options.quantile!r}."
        )
    return options.quantile and _numbers(options.quantile)


def refuse_further_weights(options: Namespace) -> None:
    """For a formula without penalised terms, whose fit would take several weights for a list to choose from."""
    if options.lam is not None and options.lam.count(":") > bool(options.time):
        raise InputError(
            f"--lam must be {'SPACE:TIME' if options.time else 'a number or a list such as 0.1,1,10'} here, "
            f"since the formula has no penalised term, but is {options.lam!r}."
        )


def time_model(options: Namespace) -> Splines | Parabolic | None:
    splines = ("penalty", "periodic")
    parabolic = ("initial",)
    if not options.time:
        about_time = ("knots", "parabolic", *splines, *parabolic)
        _refuse(options, about_time, "needs --time, the column of the times")
        return None
    grid: Any = _DEFAULT_KNOTS if options.knots is None else _numbers(options.knots)
    if grid is None:
        grid = [date.strip() for date in options.knots.split(",")]
    elif isinstance(grid, float) and grid.is_integer():
        grid = int(grid)
    if options.parabolic:
        _refuse(options, splines, "is for splines, so it does not go with --parabolic")
        return Parabolic(grid, options.initial)
    _refuse(options, parabolic, "needs --parabolic")
    return Splines(grid, options.penalty or "integral", options.periodic)


def pde(options: Namespace, coords: list[str]) -> PDE:
    """The PDE, with any tables of its terms read at the columns `coords`."""
    terms = {name: _term(name, text, coords, options) for name in TERMS if (text := getattr(options, name))}
    if isinstance(terms.get("forcing"), Unknown):
        raise InputError("--forcing cannot be unknown. Give a number or a table.")
    terms["weight"] = options.misfit_weight
    if options.tension is not None:
        terms["tension"] = _tension(options.tension)
    if options.dirichlet is None:
        _refuse(options, ("dirichlet_on",), "needs --dirichlet, the value there")
        return PDE(**terms)
    tag = options.dirichlet_on
    return PDE(**terms, boundary=Dirichlet(options.dirichlet, int(tag) if tag and tag.isdecimal() else tag))


def rasters(options: Namespace) -> dict[str, str]:
    """The files of --covariate, by their names."""
    given = getattr(options, "covariate", [])
    pairs = [text.partition("=")[::2] for text in given]
    for text, (name, path) in zip(given, pairs, strict=True):
        if not (name.strip() and is_raster(path)):
            raise InputError(
                f"--covariate must be a name and a raster, as in height=dem.tif, but is {text!r}."
            )
    return {name.strip(): path for name, path in pairs}


def term_files(options: Namespace) -> list[str]:
    """The tables that the terms name."""
    texts = [_without_unknown(getattr(options, name) or "") for name in TERMS]
    return [_file_and_columns(text)[0] for text in texts if text and _constant(text) is None]


def _refuse(options: Namespace, names: tuple[str, ...], reason: str) -> None:
    for name in names:
        if (value := getattr(options, name)) is not None and value is not False:
            raise InputError(f"--{name.replace('_', '-')} {reason}.")


def _numbers(text: str) -> Any:
    """One number, a list of several, or None if `text` is neither."""
    try:
        numbers = [float(part) for part in text.strip("[]() ").split(",")]
    except ValueError:
        return None
    return numbers[0] if len(numbers) == 1 else numbers


def _tension(text: str) -> float | Unknown:
    if text.strip().lower() == "unknown":
        return Unknown()
    number = _numbers(text)
    if not (isinstance(number, float) and 0 <= number < np.inf):
        raise InputError(f"--tension must be a number of 0 or more, or 'unknown', but is {text!r}.")
    return number


def _constant(text: str) -> Any:
    rows = [_numbers(row) for row in re.split(r";|\]\s*,\s*\[", text)]
    if None in rows:
        return None
    return rows[0] if len(rows) == 1 else rows


def _without_unknown(text: str) -> str:
    if match := _UNKNOWN.fullmatch(text.strip()):
        return match[1] or ""
    return text


def _file_and_columns(text: str) -> tuple[str, list[str]]:
    path, colon, columns = text.rpartition(":")
    if not colon or Path(text).expanduser().exists():
        return text, []
    return path, [name.strip() for name in columns.split(",")]


def _term(name: str, text: str, coords: list[str], options: Namespace) -> Any:
    if (known := _without_unknown(text)) != text:
        return Unknown(
            _term(name, known, coords, options) if known else None, text.strip().lower().startswith("varying")
        )
    if (constant := _constant(text)) is not None:
        return _shaped(name, as_floats(constant, f"--{name}")[None], len(coords))[0]
    if is_raster(text):
        return as_raster(text)
    path, columns = _file_and_columns(text)
    if not Path(path).expanduser().exists():
        raise InputError(
            f"--{name} must be numbers such as 2, 1,0.5 or '2,1;1,2', 'unknown', or a table that exists, "
            f"but is {text!r}."
        )

    def read(source: TableFile) -> tuple[Any, Any]:
        places = coords if source.has(coords) else ["x", "y", "z"][: len(coords)]
        names = columns or [x for x in source.header() if name_key(x) not in map(name_key, places)]
        dim = len(coords)
        counts = {"transport": (dim,), "diffusion": (1, dim, dim * dim)}.get(name, (1,))
        table = source.read([*places, *names], quantities=[*places, *names])
        if len(names) not in counts:
            raise InputError(
                f"--{name} takes {' or '.join(map(str, counts))} columns of values, but {path} offers {names}. "
                f"Name them after a colon, as in {path}:{'u,v' if name == 'transport' else 'value'}."
            )
        return as_floats(table[places], f"{path}: {places}"), as_floats(table[names], f"{path}: {names}")

    points, values = read_side_table(path, options, read)
    values = _shaped(name, values[:, 0] if values.shape[1] == 1 else values, len(coords))
    is_grid = np.prod([len(np.unique(axis)) for axis in points.T], dtype=float) <= 4 * len(points)
    try:
        return Gridded.from_points(points, values) if is_grid else Scattered(points, values)
    except InputError as error:
        raise InputError(f"--{name} {path}: {error}") from None


def _shaped(name: str, values: Any, dim: int) -> Any:
    """A matrix may be given as its entries, row after row."""
    if name == "diffusion" and values.shape[1:] == (dim * dim,):
        return values.reshape(-1, dim, dim)
    return values
