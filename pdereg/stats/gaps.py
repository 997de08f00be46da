"""Filling the gaps of subjects that were each seen at some of the sites. All of it is collective.

Subject i has at site j the value μⱼ + Σ fₖ(j)·sᵢₖ + noise, where each score has the variance 1/subjects. The EM
algorithm for that model uses the observed values alone, and its regressions for μ and for
each fₖ are smoothed. So a site needs few subjects, or just one, and a subject with few values stays near the mean.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdereg.base import progress
from pdereg.base.arrays import Booleans, Floats
from pdereg.base.errors import warn
from pdereg.base.parallel import total
from pdereg.stats.fits import fit_at
from pdereg.stats.problem import Problem
from pdereg.stats.search.choose import choose
from pdereg.stats.search.request import Choice, Request
from pdereg.stats.survey import Survey

_ENTRIES_AT_ONCE = 2_000_000
_MOST_ROUNDS = 200
_CHOOSING_ROUNDS = (0, 3, 8)
_SETTLED = 1e-3  # the change of the predictions, over the noise
_ADRIFT, _STALLED = 1e-2, 0.97  # nearly equal components turn into each other for long, to no effect
_FEWEST_REPEATS = 30  # values beyond the first at each site, to tell a site's own level from noise


class _Sums(NamedTuple):
    """Over each site's subjects, with aᵢ = (1, sᵢ): Σ E aᵢaᵢᵀ (n, k + 1, k + 1), and Σ value·aᵢ (n, k + 1)."""

    moments: Floats
    products: Floats

    def regression(self, fields: Floats, column: int) -> tuple[Floats, Floats]:
        """The response and the weights (n,) for one of the `fields` (n, k + 1), given the others."""
        weights = self.moments[:, column, column]
        left = self.products[:, column] - np.sum(self.moments[:, column] * fields, axis=1)
        return fields[:, column] + left / weights, weights

    def explained(self, fields: Floats) -> Floats:
        """(n,) by how much they lower each site's expected sum of squares."""
        return np.sum(fields * (2 * self.products - np.einsum("jkl,jl->jk", self.moments, fields)), axis=1)


def blocks_of(data: Floats) -> Iterator[slice]:
    """Of the sites, so that nothing else is as large as the `data` (n, subjects). Not collective."""
    step = 1 + _ENTRIES_AT_ONCE // data.shape[1]
    return (slice(start, start + step) for start in range(0, len(data), step))


class Filling:
    """Writes the predictions into the `gaps` of the `data` (n, subjects), which must be 0 there.

    `loadings` (n, k) are a start. `problem` has a smoother without forcing.

    Attributes:
        choices: The smoothing of each loading, from the largest to the least.
    """

    def __init__(
        self,
        problem: Problem,
        request: Request,
        survey: Survey,
        data: Floats,
        gaps: Booleans,
        loadings: Floats,
    ) -> None:
        self._problem = problem
        self._request = request
        self._survey = survey
        self._rows = problem.rows
        self._data = data
        self._gaps = gaps
        self._count = self._rows.sum(data.shape[1] - gaps.sum(axis=1))
        self._size = self._rows.sum(np.einsum("ij,ij->i", data, data))
        self._noise = self._size / self._count
        self._fields = np.column_stack([np.zeros(len(data)), loadings])
        self._choices: dict[int, Choice] = {}
        scores = self._settle()
        for block in blocks_of(data):
            data[block] += (self._fields[block] @ scores.T) * gaps[block]
        self.choices = [self._choices[column] for column in range(1, self._fields.shape[1])]

    def _settle(self) -> Floats:
        """The final scores (subjects, k + 1), of which the first column is 1."""
        scores, covariances = self._scores()
        change = np.inf
        for turn in range(_MOST_ROUNDS):
            progress.stage("Filling the gaps")
            fields_before, scores_before, change_before = self._fields.copy(), scores, change
            self._fit_fields(self._sums(scores, covariances), chooses=turn in _CHOOSING_ROUNDS)
            scores, covariances = self._scores()
            change = self._distance(
                np.hstack([self._fields, -fields_before]), np.hstack([scores, scores_before])
            )
            if turn > _CHOOSING_ROUNDS[-1] and (
                change < _SETTLED or _STALLED * change_before < change < _ADRIFT
            ):
                return scores
        warn(f"The values in the gaps had not settled after {_MOST_ROUNDS} rounds. Ask for fewer components.")
        return scores

    def _distance(self, fields: Floats, scores: Floats) -> float:
        """The root mean square of fields·scoresᵀ, over that of the noise."""
        squares = np.sum(self._rows.dot(fields, fields) * (scores.T @ scores))
        distance = np.sqrt(max(squares, 0.0) / (self._rows.count * len(scores) * self._noise))
        return self._rows.comm.bcast(float(distance))

    def _scores(self) -> tuple[Floats, Floats]:
        """Their means (subjects, k + 1) and their covariances (subjects, k, k), given the observed values.

        The fields are turned to the principal axes, and scaled to suit the scores. That saves most of EM's rounds.
        """
        subjects = self._data.shape[1]
        mean, loadings = self._fields[:, 0], self._fields[:, 1:]
        count = loadings.shape[1]
        grams = np.zeros((subjects, count * count))
        sums = np.zeros((subjects, count))
        for block in blocks_of(self._data):
            seen = (~self._gaps[block]).astype(float)
            part = loadings[block]
            grams += seen.T @ (part[:, :, None] * part[:, None, :]).reshape(len(part), -1)
            sums += self._data[block].T @ part - seen.T @ (mean[block, None] * part)
        grams, sums = (total(self._rows.comm, part) for part in (grams, sums))
        covariances = np.linalg.inv(grams.reshape(-1, count, count) / self._noise + subjects * np.eye(count))
        scores = np.einsum("ikl,il->ik", covariances, sums) / self._noise

        centre = scores.mean(axis=0)
        scores -= centre
        root = np.linalg.cholesky(scores.T @ scores + covariances.sum(axis=0))
        axes = self._rows.eigh(root.T @ self._rows.dot(loadings, loadings) @ root)[1][:, ::-1]
        turn = root @ axes
        back = np.linalg.inv(turn)
        self._fields = np.column_stack([mean + loadings @ centre, loadings @ turn])
        return np.column_stack([np.ones(subjects), scores @ back.T]), back @ covariances @ back.T

    def _sums(self, scores: Floats, covariances: Floats) -> _Sums:
        width = scores.shape[1]
        by_subject = scores[:, :, None] * scores[:, None, :]
        by_subject[:, 1:, 1:] += covariances
        moments = np.empty((self._rows.size, width * width))
        for block in blocks_of(self._data):
            moments[block] = (~self._gaps[block]).astype(float) @ by_subject.reshape(len(scores), -1)
        return _Sums(moments.reshape(-1, width, width), self._data @ scores)

    def _fit_fields(self, sums: _Sums, *, chooses: bool) -> None:
        """Each loading in turn, and then the mean and the noise."""
        fields = self._fields
        for column in range(1, fields.shape[1]):
            fields[:, column] = self._smoothed(column, *sums.regression(fields, column), chooses)
        own_means, counts = sums.regression(fields, 0)
        smooth_mean = self._smoothed(0, own_means, counts, chooses)

        # A site may have a level of its own, which no smooth mean shows. It counts as a random effect.
        about_smooth = self._misfit(sums, smooth_mean) / self._count
        repeats = self._count - self._rows.count
        about_own = self._misfit(sums, own_means) / repeats if repeats >= _FEWEST_REPEATS else np.inf
        self._noise = min(about_own, about_smooth)
        of_levels = counts * (about_smooth - self._noise)
        fields[:, 0] = smooth_mean + (own_means - smooth_mean) * of_levels / (of_levels + self._noise)

    def _misfit(self, sums: _Sums, mean: Floats) -> float:
        explained = self._rows.sum(sums.explained(np.column_stack([mean, self._fields[:, 1:]])))
        return max(self._size - explained, 1e-10 * self._size)

    def _smoothed(self, column: int, y: Floats, weights: Floats, chooses: bool) -> Floats:
        problem = replace(self._problem, y=y, weights=weights)
        if chooses:
            choice = choose(problem, self._request, self._survey)
        else:
            choice = self._choices[column]
            choice = replace(choice, state=fit_at(problem, choice.state.lam, choice.state.theta))
        self._choices[column] = choice
        return choice.state.estimate.fitted[:, 0]
