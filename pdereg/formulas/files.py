"""Reading from a file the columns that a fit uses, each as what it is used for. Nothing here is collective.

A label keeps its spelling, a quantity is parsed, and a term of its own has the type that the file gives it.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from pdereg.base.errors import InputError
from pdereg.base.spelling import option
from pdereg.base.systems import LATITUDE, LONGITUDE, Places
from pdereg.formulas.formula import Formula
from pdereg.formulas.levels import are_words
from pdereg.formulas.reading import Reading, checked_coords
from pdereg.formulas.roles import Roles
from pdereg.geometry.regions import Regions
from pdereg.inputs.covariates import Encoder
from pdereg.tables.opening import TableFile
from pdereg.tables.table import GEOMETRY
from pdereg.tables.text.cells import name_key


def read_to_fit(
    file: TableFile,
    formula: str,
    coords: Any,
    options: Mapping[str, Any],
    context: Mapping[str, Any] | None = None,
    rasters: Sequence[str] = (),
) -> tuple[Reading, pd.DataFrame]:
    """The arguments are those of `Model.fit_table`. Names match whatever their case and spaces in the file."""
    places = checked_coords(coords)
    if not file.has(places or [GEOMETRY]):
        remedy = f"Name the coordinates with {option('coords')}."
        raise InputError(f"{file.missing(places or [GEOMETRY])} {remedy}")

    def reading_of(spellings: Sequence[str]) -> Reading:
        by_key = {name_key(name): name for name in spellings if name not in file.header()}
        header = [by_key.get(name_key(name), name) for name in file.header()]
        return Reading.of(
            formula, [*header, *rasters], coords=coords, kind="mean", options=options, context=context
        )

    # An option such as weights="cell area" is a column if the file has it, and otherwise an expression.
    named = [
        one for value in options.values() for one in (value if isinstance(value, list | tuple) else [value])
    ]
    texts = [*places, *(one for one in named if isinstance(one, str))]
    reading = reading_of([*texts, *reading_of(texts).columns])
    terms = reading.formula.expressions
    expressions = [*reading.expressions.values(), *terms]
    worded = [name for one in expressions for name in one.worded]
    alone = [
        name for one in expressions for name in one.columns if one.hazard or (one.is_column and one in terms)
    ]
    quantities = [
        name for one in expressions for name in one.columns if name not in (*one.factors, *worded, *alone)
    ]
    quantities += [*places, *reading.roles.times]
    factors = [name for one in expressions for name in one.factors]
    factors += [] if reading.groups is None else [reading.groups]
    labels = [name for name in factors if name not in (*quantities, *worded)]
    wanted = [name for name in reading.columns if name not in rasters] + ([] if places else [GEOMETRY])
    return reading, file.read(wanted, text=worded, labels=labels, quantities=quantities)


def read_to_predict(file: TableFile, names: Sequence[str], encoder: Encoder) -> pd.DataFrame:
    """The columns `names`. Those whose fitted levels are words stay text."""
    levels_of: dict[str, list[Any]] = {}
    if isinstance(encoder, Formula):
        levels_of |= {name: [] for one in encoder.expressions for name in one.worded}
        for factor, levels in encoder.categorical:
            if are_words(levels):
                levels_of |= dict.fromkeys(
                    factor.columns if factor.is_column or factor.hazard else factor.factors, levels
                )
    quantities = [name for name in names if name not in levels_of]
    return file.read(names, text=list(levels_of), quantities=quantities, levels=levels_of)


def places_in_file(path: Any) -> Places | Regions:
    """The shapes of a file, or else its longitudes and latitudes, or its columns x and y."""
    file = TableFile(path)
    guesses = [list(filter(pattern.fullmatch, file.header())) for pattern in (LONGITUDE, LATITUDE)]
    coords = [found[0] for found in guesses] if all(len(found) == 1 for found in guesses) else ["x", "y"]
    coords = [GEOMETRY] if file.has([GEOMETRY]) else coords
    return Roles(coords, "mean", [], {}).where(
        file.read(coords, quantities=coords if len(coords) > 1 else ())
    )
