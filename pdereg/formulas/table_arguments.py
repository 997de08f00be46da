"""From a table and a formula to the arguments of `Model.fit`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from mpi4py import MPI

from pdereg.base.agreement import agreed
from pdereg.base.arrays import Booleans, Floats, as_floats, warn_of_rounded_ids
from pdereg.base.errors import InputError, one_of, warn
from pdereg.base.labels import labels_of, paired
from pdereg.base.parallel import anywhere, first_given, together
from pdereg.base.rows import Rows
from pdereg.base.systems import Places
from pdereg.formulas.columns import as_frame, column, complete, variables
from pdereg.formulas.files import read_to_fit
from pdereg.formulas.levels import lookalikes
from pdereg.formulas.means import typical_values
from pdereg.formulas.reading import VECTORS, Reading, checked_coords, is_number
from pdereg.formulas.redundancy import encode_independent
from pdereg.geometry.meshed import MeshedDomain
from pdereg.geometry.regions import Regions
from pdereg.inputs.placing import geography_for
from pdereg.inputs.rasters import sampled, split_rasters
from pdereg.inputs.sites import Where, as_where
from pdereg.inputs.totals import refuse_totals
from pdereg.physics.clock import Clock
from pdereg.physics.freezing import frozen
from pdereg.tables.opening import TableFile
from pdereg.tables.rasters.raster import Raster


def table_arguments(
    domain: MeshedDomain,
    table: Any,
    text: str,
    *,
    coords: Any,
    kind: str,
    context: Mapping[str, Any] | None,
    options: dict[str, Any],
    leaves_constants_free: Callable[[], bool],
) -> tuple[Reading, dict[str, Any]]:
    """What was learnt of the table, and the arguments of `Model.fit`. See `Model.fit_table`. Collective."""
    comm = domain.comm
    distributed = bool(options.get("distributed"))
    named = {
        name: value for name in (*VECTORS, "times", "groups") if isinstance(value := options.get(name), str)
    }
    agreed(comm, formula=text, coords=coords, distributed=distributed, outside=options.get("outside"))
    agreed(comm, regions=kind, context=sorted(context or ()))
    agreed(comm, **{"the names for weights, offset, trials, times and groups": named})
    one_of("regions", kind, ("mean", "integral"))
    if anywhere(comm, "intercept" in options):
        raise InputError("The formula takes the place of intercept=. Write 0 + ... for none.")

    passes = table is not None and (distributed or comm.rank == 0)
    with together(comm):
        frame, rasters = (
            read_sources(table, text, coords, options, context) if passes else (pd.DataFrame(), {})
        )
        options.pop("covariates", None)
        ordered = paired({"the table": table, **options})
        options = {name: ordered[name] for name in options}
        if clashes := [name for name in rasters if name in frame]:
            raise InputError(f"{clashes[0]!r} is both a column and a raster. Drop the column, or rename one.")
    header = first_given(comm, len(frame) > 0, lambda: [*_header(frame), *rasters])
    if header is None:
        raise InputError("table has no rows. Pass a DataFrame (under MPI, at least on rank 0).")
    if len(frame) == 0:
        frame = pd.DataFrame(columns=header)
    reading = Reading.of(text, header, coords=coords, kind=kind, options=options, context=frozen(context))
    formula = reading.formula
    roles = reading.roles

    with together(comm):
        where = roles.where(frame) if len(frame) else np.zeros((0, domain.dim))
        if roles.times:
            options["times"] = roles.when(frame)
    geography = geography_for(comm, domain.geography, where if len(frame) else None)
    with together(comm):
        located = as_where(where, domain.dim, geography, "coords")
        if rasters and len(frame):
            times = options.get("times")
            clock = Clock() if times is None else Clock.of(times)
            moments = None if times is None else clock.read(times, "times")
            frame = frame.assign(**sampled(rasters, located, geography, moments, clock, formula.factors))
        names = formula.columns + [x for one in reading.expressions.values() for x in one.columns]
        values = variables(frame, list(dict.fromkeys(names)), "the formula or an option")
        if reading.groups is not None:
            options["groups"] = column(frame, reading.groups, "groups") if len(frame) else None

    # In the columns as they came: neither a transform nor the rows that are left out may hide it.
    for name in reading.response.columns:
        is_quantity = values[name].dtype.kind in "iuf"
        z = as_floats(values[name], name) if is_quantity else np.zeros(len(frame))
        refuse_totals(Rows(comm, len(frame)), where, z)
    inside = _inside(domain, located) if options.get("outside") == "drop" else np.ones(len(frame), dtype=bool)
    with together(comm):
        further = _further_offset(options.get("offset"), len(frame)) if formula.offsets else None
    usable, missing = _learn(comm, reading, values, inside, options, further)
    if anywhere(comm, further is not None):
        # A table alone would give a part of the offset, so a prediction must be given all of it.
        vectors = {name: one for name, one in roles.vectors.items() if name != "offset"}
        reading = replace(reading, roles=replace(roles, vectors=vectors))
    formula.settle(comm, values[usable])
    with together(comm):
        for name in sorted(formula.factors):
            warn_of_rounded_ids(values[name], f"The column {name!r}")
    for label, levels in {factor.label: levels for factor, levels in formula.categorical}.items():
        if alike := lookalikes(levels):
            warn(f"{label!r} has the separate levels {alike}. If they are one, spell them alike.")
    integrals = anywhere(comm, isinstance(where, Regions) and kind == "integral")
    encoded = encode_independent(comm, formula, values[usable], leaves_constants_free, integrals)
    matrix = np.where(missing[:, None], np.nan, np.zeros(encoded.shape[1]))
    matrix[usable] = encoded
    covariates = matrix if formula.effects else dict(zip(formula.names, matrix.T, strict=True)) or None
    options["z"] = np.where(missing, np.nan, options["z"])
    for name in roles.vectors.keys() - {"offset"}:
        # An empty cell leaves its row out, where a NaN in an array of weights is an error.
        if len(frame):
            options[name] = np.where(np.isnan(options[name]), 1.0, options[name])
    if distributed and len(frame) == 0:
        options |= dict.fromkeys((*VECTORS, "times", "groups"))
    reading = replace(
        reading,
        typical=typical_values(comm, formula, values[usable]),
        rasters={name: one for name, one in rasters.items() if name in formula.columns},
    )
    # With the table's labels, later groups can be paired with these rows.
    where = replace(where, row_labels=labels_of(table)) if isinstance(where, Places) else where
    return reading, dict(where=where, covariates=covariates, intercept=formula.intercept, **options)


def read_sources(
    table: Any, text: str, coords: Any, options: Mapping[str, Any], context: Mapping[str, Any] | None
) -> tuple[pd.DataFrame, dict[str, Raster]]:
    """The table as a DataFrame, and the rasters among the `options`. Not collective."""
    others, rasters = split_rasters(options.get("covariates"), checked_coords(coords))
    if others is not None:
        raise InputError(
            "The formula takes the place of covariates=, except for rasters. Name columns there."
        )
    if isinstance(table, str | PathLike):
        table = read_to_fit(TableFile(table), text, coords, options, context, list(rasters))[1]
    return as_frame(table), rasters


def _further_offset(given: Any, count: int) -> Floats | None:
    """An array of offsets, which has no place in the expression of those in the formula."""
    if given is None or isinstance(given, str) or is_number(given) or count == 0:
        return None
    offset = as_floats(given, "offset").ravel()
    if len(offset) not in (1, count):
        raise InputError(f"offset has {len(offset)} values, but the table has {count} rows.")
    return offset


def _learn(
    comm: MPI.Comm,
    reading: Reading,
    values: pd.DataFrame,
    inside: Booleans,
    options: dict[str, Any],
    further: Floats | None,
) -> tuple[Booleans, Booleans]:
    """Learn from the rows that will be fitted, and put the named vectors into `options`, with a `further` offset.

    Returns those rows, and the ones in which something is missing.
    """
    distributed = bool(options.get("distributed"))
    count = len(values)
    # Without `distributed` only rank 0 has rows, and the others take what it learns.
    learners = comm if distributed else MPI.COMM_SELF
    for name in values:
        if not anywhere(comm, values[name].notna()):
            raise InputError(f"The column {name!r} is empty. Fill it in, or fit without it.")
    missing = ~complete(values)
    usable = inside & ~missing
    while True:
        if not anywhere(comm, usable):
            raise InputError(
                "No row of the table can be fitted: each has a missing value, is outside or has no weight."
            )
        before = usable.copy()

        def learn(usable: Booleans = usable, missing: Booleans = missing) -> None:
            for name, expression in reading.expressions.items():
                expression.learn(learners, values[usable], distributed)
                with together(learners):
                    options[name] = expression.numbers(
                        values, "the response" if name == "z" else f"the {name}"
                    )
            if further is not None:
                options["offset"] += further
            with together(learners):
                for name in ("z", *VECTORS):
                    given = options.get(name)
                    vector = np.ones(1) if given is None or not count else as_floats(given, name).ravel()
                    if len(vector) in (1, count):
                        missing |= np.isnan(vector)
                        usable &= ~missing & ((vector != 0) | (name in ("z", "offset")))
            if anywhere(learners, usable):
                missing[usable] = ~reading.formula.learn(learners, values[usable], distributed)
                usable &= ~missing

        if distributed:
            learn()
        else:
            _learn_on_root(comm, reading, learn)
            options.setdefault("z", np.zeros(0))
        # A transform can leave out more rows, as log does negative ones, which then must not count either.
        if not anywhere(comm, usable != before):
            return usable, missing


def _learn_on_root(comm: MPI.Comm, reading: Reading, learn: Any) -> None:
    with together(comm):
        if comm.rank == 0:
            learn()
    parts = reading.formula.parts
    expressions = [*reading.expressions.values(), *reading.formula.expressions]
    states, levels = comm.bcast(([one.states for one in expressions], [part.levels for part in parts]))
    for part, known in zip(parts, levels, strict=True):
        part.levels = known
    for expression, state in zip(expressions, states, strict=True):
        expression.states = state


def _inside(domain: MeshedDomain, where: Where) -> Booleans:
    """Which of each rank's points the domain holds; all regions count as held. Collective."""
    points = np.zeros((0, domain.dim)) if isinstance(where, Regions) else where
    finite = np.flatnonzero(np.isfinite(points).all(axis=1))
    inside = np.ones(len(where), dtype=bool)
    inside[finite] = domain.locator.locate(points[finite]).found
    return inside


def _header(frame: pd.DataFrame) -> list[str]:
    """The columns that a formula can use, which a GeoDataFrame's geometries are not, whatever their name."""
    return [str(name) for name, kind in frame.dtypes.items() if kind.name != "geometry"]
