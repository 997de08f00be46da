"""Smooth principal components of subjects that were seen at the same sites. All of it is collective.

With X the centred data (sites by subjects) and S the smoother, one component minimises ‖X − Ψf·sᵀ‖² + λ·penalty
over f and over s of length 1. So s is the leading eigenvector of XᵀSX, and f smooths Xs. The next one does the same
for what is left. Gaps are filled, in rounds, with their best linear prediction from the components.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pdereg.base import progress
from pdereg.base.arrays import Booleans, Floats
from pdereg.base.errors import ConvergenceError, InputError, warn
from pdereg.base.parallel import anywhere, total
from pdereg.base.rows import Rows
from pdereg.smoother import Setting, Theta
from pdereg.stats.minimiser import fit_at
from pdereg.stats.problem import Problem, State
from pdereg.stats.search.choose import choose
from pdereg.stats.search.limits import first_lam
from pdereg.stats.search.request import Request
from pdereg.stats.survey import Survey
from pdereg.stats.traces.spectrum import gcv_score

_EIGEN_TOLERANCE = 1e-9
_ROUGH = 1e-3
_MOST_VECTORS = 300
_MOST_ROUNDS = 200
_CHOOSING_ROUNDS = (0, 2, 6)
_SETTLED = 1e-3  # the change of the filled values, over the residuals
_ADRIFT, _STALLED = 1e-2, 0.97  # nearly equal components turn into each other for long, to no effect


@dataclass(frozen=True, eq=False)
class Component:
    """`direction` (subjects,) is s, and the `state` has f. `doubt` is what the choice of its λ left open."""

    direction: Floats
    state: State
    doubt: str = ""

    @property
    def at_sites(self) -> Floats:
        return self.state.estimate.fitted[:, 0]


class Decomposition:
    """The `components`, and the `means` (n,) of this rank's sites. The `data` (n, subjects) are overwritten.

    `problem` has the weights 1 and a smoother without forcing. Its response is not used.
    """

    def __init__(self, problem: Problem, request: Request, survey: Survey, data: Floats, count: int) -> None:
        self._problem = problem
        self._request = request
        self._survey = survey
        self._rows = problem.rows
        gaps = np.isnan(data)
        self._gaps: Booleans | None = gaps if anywhere(self._rows.comm, gaps.any()) else None
        data[gaps] = 0.0
        self.means = data.sum(axis=1) / (data.shape[1] - gaps.sum(axis=1))
        data -= self.means[:, None]
        data[gaps] = 0.0
        self._data = data
        self._size = self._rows.sum(np.einsum("ij,ij->i", data, data))
        self.components: list[Component] = []
        if self._gaps is None:
            self._extract(count, chooses=True, tolerance=_EIGEN_TOLERANCE)
        else:
            self._fill(count)

    def shares(self) -> Floats:
        """By how much each component lowers the sum of squares of the observed, centred data, as a share of it."""
        sums = np.zeros(len(self.components) + 1)
        for block in self._blocks():
            seen = True if self._gaps is None else ~self._gaps[block]
            left = self._data[block] * seen
            sums[0] += np.sum(left**2)
            for index, one in enumerate(self.components, start=1):
                left -= np.outer(one.at_sites[block], one.direction) * seen
                sums[index] += np.sum(left**2)
        sums = total(self._rows.comm, sums)
        return -np.diff(sums) / sums[0]

    def _blocks(self) -> list[slice]:
        step = 1 + 2_000_000 // self._data.shape[1]
        return [slice(start, start + step) for start in range(0, self._rows.size, step)]

    def _extract(self, count: int, *, chooses: bool, tolerance: float) -> None:
        earlier, self.components = self.components, []
        for index in range(count):
            progress.stage(f"Component {index + 1}")
            before = earlier[index] if earlier else None
            if before is not None and not chooses:
                found = self._at(before.state.lam, before.state.theta, before.direction, tolerance)
                self.components.append(replace(found, doubt=before.doubt))
            else:
                self.components.append(self._chosen(before, tolerance))
            if not self._rows.sum(self.components[-1].at_sites ** 2) > 1e-20 * self._size:
                raise InputError(
                    f"The data vary in only {index} smooth directions. Ask for fewer components."
                )

    def _chosen(self, before: Component | None, tolerance: float) -> Component:
        request = self._request
        problem = self._problem
        tunables = problem.smoother.tunables
        theta = before.state.theta if before else request.first_theta(tunables)
        start = before.direction if before else None
        if not request.needs_search(tunables):
            assert request.given_lam is not None
            return self._at(request.given_lam, theta, start, tolerance)
        if request.lams is not None and not tunables and self._gaps is None:
            return self._best_listed(request.lams, tolerance)
        found = self._at(before.state.lam if before else first_lam(problem, theta), theta, start, _ROUGH)
        choice = choose(self._observed(found.direction), request, self._survey)
        found = self._at(choice.state.lam, choice.state.theta, found.direction, tolerance)
        return replace(
            found, doubt=choice.doubt if choice.converged else "The search for its λ did not converge."
        )

    def _best_listed(self, lams: Floats, tolerance: float) -> Component:
        """By GCV, with the direction that each λ gives."""
        found: list[Component] = []
        for lam in lams:
            found.append(self._at(float(lam), {}, found[-1].direction if found else None, tolerance))
        scores = [gcv_score(self._rows.count, one.state.deviance, one.state.edf) for one in found]
        best = found[int(np.argmin(scores))]
        is_at_end = lams.min() < lams.max() and best.state.lam in (lams.min(), lams.max())
        return replace(best, doubt="GCV is lowest at an end of the list of λ." if is_at_end else "")

    def _observed(self, direction: Floats) -> Problem:
        """The regression that gives the next loading for this direction, from the observed values alone."""
        if self._gaps is None:
            return replace(self._problem, y=self._times(direction))
        sums, weights = np.zeros((2, self._rows.size))
        for block in self._blocks():
            seen = ~self._gaps[block]
            left = self._data[block] - self._loadings()[block] @ self._directions()
            sums[block], weights[block] = (left * seen) @ direction, seen @ direction**2
        weights = np.maximum(weights, 1e-9)
        return replace(self._problem, y=sums / weights, weights=weights)

    def _at(self, lam: float, theta: Theta, start: Floats | None, tolerance: float) -> Component:
        problem = self._problem
        setting = Setting(problem.weights, lam, theta)
        accuracy = max(tolerance / 10, 1e-9)

        def product(direction: Floats) -> Floats:
            smoothed = problem.smoother.smooth(
                setting, self._times(direction)[:, None], tolerance=accuracy
            ).fitted[:, 0]
            return (
                self._rows.dot(self._data, smoothed)
                - self._rows.dot(self._loadings(), smoothed) @ self._directions()
            )

        if start is None:
            start = np.random.default_rng(problem.seed).standard_normal(self._data.shape[1:])
        direction = _leading_vector(self._rows, product, np.asarray(start), tolerance)
        return Component(direction, fit_at(replace(problem, y=self._times(direction)), lam, theta))

    def _loadings(self) -> Floats:
        return (
            np.array([one.at_sites for one in self.components])
            .reshape(len(self.components), self._rows.size)
            .T
        )

    def _directions(self) -> Floats:
        return np.array([one.direction for one in self.components]).reshape(-1, self._data.shape[1])

    def _times(self, direction: Floats) -> Floats:
        """What the components so far leave of the data, times a direction."""
        return self._data @ direction - self._loadings() @ (self._directions() @ direction)

    def _fill(self, count: int) -> None:
        change = np.inf
        for turn in range(_MOST_ROUNDS):
            self._extract(count, chooses=turn in _CHOOSING_ROUNDS, tolerance=_ROUGH / 10)
            before, change = change, self._predict_gaps()
            if turn > _CHOOSING_ROUNDS[-1] and (change < _SETTLED or _STALLED * before < change < _ADRIFT):
                break
        else:
            warn(
                f"The values in the gaps had not settled after {_MOST_ROUNDS} rounds. Ask for fewer components."
            )
        self._extract(count, chooses=False, tolerance=_ROUGH**2)

    def _predict_gaps(self) -> float:
        """Fill them and centre again. Returns their typical change, over that of the observed residuals."""
        assert self._gaps is not None
        data = self._data
        loadings = self._loadings()
        directions = self._directions()
        count, subjects = directions.shape
        grams = np.zeros((subjects, count * count))
        sums = np.zeros((subjects, count))
        misfit = np.zeros(2)
        for block in self._blocks():
            seen = (~self._gaps[block]).astype(float)
            part = loadings[block]
            grams += seen.T @ (part[:, :, None] * part[:, None, :]).reshape(len(part), -1)
            sums += (seen * data[block]).T @ part
            misfit += np.sum(seen * (data[block] - part @ directions) ** 2), seen.sum()
        grams, sums, misfit = (total(self._rows.comm, part) for part in (grams, sums, misfit))
        noise = max(misfit[0], 1e-12 * self._size) / misfit[1]
        # Each score has the variance 1/subjects, which holds a subject with few values near the mean.
        precision = grams.reshape(subjects, count, count) + noise * subjects * np.eye(count)
        scores = np.linalg.solve(precision, sums[:, :, None])[:, :, 0]
        change = np.zeros(2)
        for block in self._blocks():
            steps = (loadings[block] @ scores.T - data[block]) * self._gaps[block]
            data[block] += steps
            change += np.sum(steps**2), self._gaps[block].sum()
        shifts = data.mean(axis=1)
        data -= shifts[:, None]
        self.means += shifts
        change = total(self._rows.comm, change)
        return float(np.sqrt(change[0] / change[1] / noise))


def _leading_vector(
    rows: Rows, product: Callable[[Floats], Floats], start: Floats, tolerance: float
) -> Floats:
    """By Lanczos's method. Unlike ARPACK's, it stops at once from a good start, and at the same step on all ranks."""
    vectors = (start / np.linalg.norm(start))[:, None]
    images = np.empty((len(start), 0))
    while True:
        images = np.column_stack([images, product(vectors[:, -1])])
        values, mixes = rows.eigh(vectors.T @ images)
        best = vectors @ mixes[:, -1]
        residual = images @ mixes[:, -1] - values[-1] * best
        for _ in range(2):
            residual -= vectors @ (vectors.T @ residual)
        size = np.linalg.norm(residual)
        if rows.comm.bcast(size <= tolerance * abs(values[-1]) or vectors.shape[1] == len(start)):
            return best if best @ start >= 0 else -best
        if vectors.shape[1] == _MOST_VECTORS:
            raise ConvergenceError(
                "A component did not converge. Ask for fewer, since the later ones are noise."
            )
        vectors = np.column_stack([vectors, residual / size])
