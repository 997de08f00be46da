"""The means at which a fit's covariates are held, also for a saved fit that does not have them."""

from collections.abc import Collection

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.base.rows import Rows
from pdereg.effects.effect import split_columns
from pdereg.effects.grouped import UNSEEN, Grouped
from pdereg.inputs.covariates import Columns
from pdereg.inputs.sites import find_sites
from pdereg.inputs.typical import Typical
from pdereg.results.result import Result


def typical_of(result: Result, held: Collection[str]) -> Typical:
    """For rows that lack the columns `held`. Collective."""
    encoder = result.encoder
    if result.typical is not None or not held:
        return result.typical or Typical()
    is_known = (
        result.is_whole or not result.has_offset
    )  # version 1 kept no offset to take from the fitted values
    encoded = _mean_row(result) if result.is_whole else _row_of_mean_effect(result)
    if isinstance(encoder, Columns) and result.is_whole:
        return Typical(dict(zip(encoder.names, encoded.tolist(), strict=True)))
    if len(held) < len(encoder.columns):
        raise InputError(
            f"This fit was saved without the means of its covariates, so give {held} too, or fit again."
        )
    return Typical(encoded=encoded * is_known, is_known=is_known)


def _mean_row(result: Result) -> Floats:
    observations = result.estimation("hold its covariates at their means").observations
    row = observations.inputs.rows.sum(observations.covariates[observations.kept])[None] / result.n
    for effect, values in zip(
        result.encoder.effects, split_columns(row, result.encoder.effects)[1], strict=True
    ):
        if isinstance(effect, Grouped):
            values[:, 0] = UNSEEN
    return row[0]


def _row_of_mean_effect(result: Result) -> Floats:
    """A file of version 1 has no covariates, but its fitted values tell what they add on average."""
    rows = Rows(result.domain.comm, len(result.y))
    field = result.field
    kept = ~np.isnan(result.fitted[rows.indices])
    sites = find_sites(
        field.basis, Rows(rows.comm, kept.sum()), result.where[np.flatnonzero(kept)], snap=True
    )
    sites = sites.during(field.time, None if result.times is None else result.times[kept])
    rest = result.family.predictor(result.fitted[rows.indices][kept]) - field.values(field.sampler_at(sites))
    slopes = result.beta[result.has_intercept :]
    return (
        slopes * (rows.sum(rest) / result.n - result.intercept) / max(slopes @ slopes, np.finfo(float).tiny)
    )
