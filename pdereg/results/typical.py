"""The means at which a fit's covariates are held, also for a saved fit that does not have them."""

from collections.abc import Collection

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.base.rows import Rows, Sharing
from pdereg.effects.effect import split_columns
from pdereg.effects.grouped import UNSEEN, Grouped
from pdereg.inputs.covariates import Columns
from pdereg.inputs.reading import Inputs
from pdereg.inputs.sites import find_sites
from pdereg.inputs.typical import Typical
from pdereg.results.prediction import linear_predictor
from pdereg.results.result import Result


def typical_of(result: Result, held: Collection[str]) -> Typical:
    """For rows that lack the columns `held`. Collective."""
    encoder = result.encoder
    if result.typical is not None or not held:
        return result.typical or Typical()
    if isinstance(encoder, Columns) and result.is_whole:
        return Typical(dict(zip(encoder.names, _mean_row(result).tolist(), strict=True)))
    if len(held) < len(encoder.columns):
        raise InputError(
            f"This fit was saved without the means of its covariates, so give {held} too, or fit again."
        )
    if result.is_whole:
        return Typical(encoded=_at_new_levels(result, _mean_row(result)))
    zeros = _at_new_levels(result, np.zeros(len(encoder.names) + sum(one.arity for one in encoder.effects)))
    if result.has_offset:  # It kept none to take from the fitted values.
        return Typical(encoded=zeros, is_known=False)
    return Typical(encoded=zeros, shift=_mean_beyond(result, zeros))


def _mean_row(result: Result) -> Floats:
    return result.estimation("hold its covariates at their means").observations.mean_covariates()


def _at_new_levels(result: Result, row: Floats) -> Floats:
    effects = result.encoder.effects
    for effect, values in zip(effects, split_columns(row[None], effects)[1], strict=True):
        if isinstance(effect, Grouped):
            values[:, 0] = UNSEEN
    return row


def _mean_beyond(result: Result, row: Floats) -> float:
    """A file without covariates has fitted values, which tell what they add on average to those of one `row`."""
    field = result.field
    fitted = result.fitted[Rows(result.domain.comm, len(result.y)).indices]
    kept = np.flatnonzero(~np.isnan(fitted))
    inputs = Inputs(
        Sharing(result.domain.comm, len(kept), distributed=True),
        result.where[kept],
        np.tile(row, (len(kept), 1)),
    )
    sites = find_sites(field.basis, inputs.rows, inputs.where, snap=True)
    sampler = field.sampler_at(sites.during(field.time, None if result.times is None else result.times[kept]))
    rest = result.family.predictor(fitted[kept]) - linear_predictor(result, inputs, sampler, announce=False)
    return float(inputs.rows.sum(rest) / inputs.rows.count)
