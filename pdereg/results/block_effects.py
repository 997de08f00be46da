"""A smooth or a random effect at values or levels, with its standard errors.

All of it is collective, takes rank 0's arguments, and gives whole arrays to every rank.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import bsr_array, csr_array, eye_array

from pdereg.base import progress
from pdereg.base.arrays import Booleans, Floats
from pdereg.base.errors import InputError
from pdereg.base.parallel import collected, from_root
from pdereg.base.rows import Rows
from pdereg.effects.effect import Blocked, split_columns
from pdereg.effects.grouped import Grouped
from pdereg.effects.smooth import Smooth
from pdereg.estimation.fitted_terms import TermsObserver
from pdereg.results.posterior import Posterior, draws_for
from pdereg.results.result import BlockRecord, Result, StoredFigures
from pdereg.solvers.matrix import Matrix
from pdereg.solvers.terms.blocks import block_rows
from pdereg.stats.deviations import deviations
from pdereg.stats.inference.uncertainty import Targets, covariance_columns

_GRID = 200
_MOST_IN_RUG = 500
_ACTION = "draw new standard errors"


class _Query(NamedTuple):
    """m combinations `basis` (m, N) of the coefficients, in the `shape` of the answer.

    `prior` (m,) is the variance of those whose level was not fitted, at a weight and a scale of 1.
    """

    basis: csr_array
    prior: Floats
    known: Booleans
    shape: tuple[int, ...]


class BlockEffect:
    """The term at `index` among the result's. With `draws`, its standard errors come from that many."""

    def __init__(self, result: Result, index: int, draws: int | None = None, seed: int = 0) -> None:
        self._result = result
        self._index = index
        self._draws = draws
        self._seed = seed
        self._record: BlockRecord | None = None
        self._term = result.terms[index]
        assert isinstance(self._term.effect, Blocked)
        self.effect = self._term.effect
        self._rows = block_rows(result.domain.comm, self.effect)
        self.coefficients = self._rows.gather(self._term.coefficients[:, 0])

    @cached_property
    def x(self) -> Any:
        """A grid over a smooth's span, or the labels of the levels."""
        if isinstance(self.effect, Smooth):
            return np.linspace(*self.effect.span, _GRID)
        assert isinstance(self.effect, Grouped)
        levels = self.effect.levels
        return np.array(levels, dtype=None if len(set(map(type, levels))) == 1 else object)

    def values(self, x: Any, times: Any) -> Floats:
        query = self._query(x, times)
        return np.where(query.known, query.basis @ self.coefficients, np.nan).reshape(query.shape)

    def errors(self, x: Any, times: Any) -> Floats:
        result = self._result
        query = self._query(x, times)
        count = query.basis.shape[0]
        if not result.is_whole or not 0 < count < self._rows.count:
            blocks = self.record(announce=True).covariances
            numbers = np.arange(len(blocks) + 1)
            covariance = bsr_array((blocks, numbers[:-1], numbers)).tocsr()
            variances = np.maximum((query.basis @ covariance).multiply(query.basis).sum(axis=1), 0.0)
        else:
            rows = Rows.evenly(self._rows.comm, count)
            own = self._posterior.given_parameters(self._targets(rows, query.basis), self._draws, self._seed)
            variances = rows.gather(own)
        variances = variances + result.sigma2 * query.prior / self._term.lam
        return np.where(query.known, np.sqrt(variances), np.nan).reshape(query.shape)

    def record(self, *, announce: bool) -> BlockRecord:
        """What intervals and pictures need. With `announce`, it warns if it has to turn to draws."""
        source = self._result.source
        if isinstance(source, StoredFigures) and self._draws is None:
            return source.records[self._term.name]
        if self._record is None:
            estimation = self._result.estimation(_ACTION)
            draws = self._draws
            if isinstance(self.effect, Grouped):
                draws = draws_for(estimation, self._rows.count, draws, announce=announce)
            with progress.showing(self._rows.comm, "Standard errors"):
                own = self._exact_blocks() if draws is None else self._drawn_blocks(draws)
            estimation.smoother.solver.forget()
            width = self.effect.width
            scale = self._posterior.scale
            blocks = scale * self._rows.gather(own).reshape(-1, width, width)
            self._record = BlockRecord(blocks, draws or 0, self._rug())
        return self._record

    @property
    def _posterior(self) -> Posterior:
        return Posterior(self._result, is_unconditional=False)

    def _query(self, x: Any, times: Any) -> _Query:
        effect = self.effect

        def read() -> _Query:
            from pdereg.formulas.columns import is_table
            from pdereg.formulas.formula import Formula

            if times is not None:
                raise InputError(f"{effect.name} does not change in time. Leave out times=.")
            if isinstance(effect, Grouped) and not is_table(x):
                return self._of_labels(effect, x)
            assert isinstance(self._result.encoder, Formula)
            values = self._result.encoder.values_for(effect.name, self.x if x is None else x)
            if np.isinf(values).any():
                raise InputError(f"The values for {effect.name} must be finite, or NaN where missing.")
            known = ~np.isnan(values).any(axis=1)
            values = np.nan_to_num(values)
            prior = effect.unseen_variance(values, self._term.theta)
            return _Query(effect.rows(values), prior, known, (len(values),))

        return from_root(self._rows.comm, read)

    def _of_labels(self, effect: Grouped, labels: Any) -> _Query:
        """Every coefficient of each level."""
        from pdereg.formulas.levels import codes_or_new

        width = effect.width
        codes = np.arange(effect.blocks, dtype=float)
        if labels is not None:
            labels = np.atleast_1d(np.asarray(labels, dtype=object))
            if labels.ndim != 1:
                raise InputError(f"The levels for {effect.name} must be a list, such as {effect.levels[:2]}.")
            codes = codes_or_new(labels, effect.levels)
        shape = (len(codes),) if width == 1 else (len(codes), width)
        columns = np.tile(np.arange(width), len(codes))
        codes = np.repeat(codes, width)
        seen = np.flatnonzero(codes >= 0)
        positions = codes[seen].astype(np.int64) * width + columns[seen]
        basis = csr_array((np.ones(len(seen)), (seen, positions)), (len(codes), self._rows.count))
        prior = np.where(codes < 0, np.diag(effect.covariance(self._term.theta))[columns], 0.0)
        return _Query(basis, prior, ~np.isnan(codes), shape)

    def _targets(self, rows: Rows, basis: csr_array) -> Targets:
        matrix = Matrix(rows.comm, basis[rows.indices], self._rows.size)
        observer = TermsObserver(self._result.estimation(_ACTION).stack, {self._index: matrix})
        return Targets(rows, observer, np.zeros((rows.size, len(self._result.names))))

    def _exact_blocks(self) -> Floats:
        """(N, width): each of this rank's coefficients against those of its block, in units of the scale."""
        rows = self._rows
        width = self.effect.width
        regression = self._result.estimation(_ACTION).state.regression
        targets = self._targets(rows, csr_array(eye_array(rows.count)))
        blocks = np.zeros((rows.size, width))
        for batch, columns in covariance_columns(regression, targets, bayesian=True):
            row, column = np.nonzero(rows.indices[:, None] // width == batch // width)
            blocks[row, batch[column] % width] = columns[row, column]
        return blocks

    def _drawn_blocks(self, count: int) -> Floats:
        width = self.effect.width
        estimation = self._result.estimation(_ACTION)
        own = list(estimation.stack)[self._index].rows
        blocks = np.zeros((self._rows.size // width, width, width))
        for _, drawn in deviations(estimation.state.regression, count, self._seed, bayesian=True):
            f = drawn.fields.f[own]
            f = f.reshape(len(blocks), width, f.shape[1])
            blocks += np.einsum("bik,bjk->bij", f, f) / count
        return blocks.reshape(-1, width)

    def _rug(self) -> Floats:
        """A smooth's covariate in the fitted rows, or evenly spaced quantiles of it if they are many."""
        if not isinstance(self.effect, Smooth):
            return np.zeros(0)
        estimation = self._result.estimation(_ACTION)
        observations = estimation.observations
        by_effect = split_columns(observations.covariates[observations.kept], estimation.plan.effects)[1]
        shares = collected(self._rows.comm, by_effect[self._index - len(estimation.plan.fields)][:, 0])
        steps = np.linspace(0, 1, _MOST_IN_RUG)
        return from_root(
            self._rows.comm,
            lambda: np.unique(np.quantile(np.concatenate(shares or []), steps, method="nearest")),
        )
