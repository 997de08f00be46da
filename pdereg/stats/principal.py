"""Smooth principal components of subjects that were seen at the same sites. All of it is collective.

With X the centred data (sites by subjects) and S the smoother, one component minimises ‖X − Ψf·sᵀ‖² + λ·penalty
over f and over s of length 1. So s is the leading eigenvector of XᵀSX, and f smooths Xs. The next one does the same
for what is left. Any gaps are first filled with their predictions.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pdereg.base import progress
from pdereg.base.arrays import Booleans, Floats
from pdereg.base.errors import ConvergenceError, InputError
from pdereg.base.parallel import anywhere, total
from pdereg.base.rows import Rows
from pdereg.smoother import Setting, Theta
from pdereg.stats.fits import fit_at
from pdereg.stats.gaps import Filling, blocks_of
from pdereg.stats.judge import checked
from pdereg.stats.problem import Problem, State
from pdereg.stats.search.choose import choose
from pdereg.stats.search.limits import first_lam
from pdereg.stats.search.request import Choice, Request
from pdereg.stats.survey import Survey
from pdereg.stats.traces.spectrum import gcv_score

_EIGEN_TOLERANCE = 1e-9
_ROUGH = 1e-3
_MOST_VECTORS = 300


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

    `problem` has the weights 1 and a smoother without forcing. Its response is not used. `smooth_mean` (n,) is a first
    guess at the means.
    """

    def __init__(
        self,
        problem: Problem,
        request: Request,
        survey: Survey,
        data: Floats,
        smooth_mean: Floats,
        count: int,
    ) -> None:
        self._problem = problem
        self._request = request
        self._survey = survey
        self._rows = problem.rows
        self._data = data
        self.components: list[Component] = []
        gaps = np.isnan(data)
        self._gaps: Booleans | None = gaps if anywhere(self._rows.comm, gaps.any()) else None
        data -= smooth_mean[:, None]
        choices = [] if self._gaps is None else self._fill(gaps, count)
        shifts = data.mean(axis=1)
        data -= shifts[:, None]
        self.means = smooth_mean + shifts
        self._extract(count, lambda index: self._held(choices[index]) if choices else self._chosen())

    def shares(self) -> Floats:
        """By how much each component lowers the sum of squares of the observed, centred data, as a share of it."""
        sums = np.zeros(len(self.components) + 1)
        for block in blocks_of(self._data):
            seen = True if self._gaps is None else ~self._gaps[block]
            left = self._data[block] * seen
            sums[0] += np.sum(left**2)
            for index, one in enumerate(self.components, start=1):
                left -= np.outer(one.at_sites[block], one.direction) * seen
                sums[index] += np.sum(left**2)
        sums = total(self._rows.comm, sums)
        return -np.diff(sums) / sums[0]

    def _fill(self, gaps: Booleans, count: int) -> list[Choice]:
        """The components of the data with the mean in their gaps are the start."""
        problem = self._problem
        self._data[gaps] = 0.0
        theta = self._request.first_theta(problem.smoother.tunables)
        self._extract(count, lambda _: self._at(first_lam(problem, theta), theta, None, _ROUGH))
        observed = 1 - self._rows.sum(gaps.mean(axis=1)) / self._rows.count
        start = self._loadings() / observed
        return Filling(problem, self._request, self._survey, self._data, gaps, start).choices

    def _extract(self, count: int, find: Callable[[int], Component]) -> None:
        size = self._rows.sum(np.einsum("ij,ij->i", self._data, self._data))
        self.components = []
        for index in range(count):
            progress.stage(f"Component {index + 1}")
            self.components.append(find(index))
            if not self._rows.sum(self.components[-1].at_sites ** 2) > 1e-20 * size:
                raise InputError(
                    f"The data vary in only {index} smooth directions. Ask for fewer components."
                )

    def _chosen(self) -> Component:
        request = self._request
        problem = self._problem
        tunables = problem.smoother.tunables
        theta = request.first_theta(tunables)
        if not request.needs_search(tunables):
            assert request.given_lam is not None
            return self._at(request.given_lam, theta, None, _EIGEN_TOLERANCE)
        if request.lams is not None and not tunables:
            return self._best_listed(request.lams)
        direction = self._at(first_lam(problem, theta), theta, None, _ROUGH).direction
        choice = choose(replace(problem, y=self._times(direction)), request, self._survey)
        return self._held(checked(choice, request, self._survey), direction)

    def _held(self, choice: Choice, start: Floats | None = None) -> Component:
        """The next component, with the λ and the θ that were chosen for it."""
        found = self._at(choice.state.lam, choice.state.theta, start, _EIGEN_TOLERANCE)
        return replace(
            found, doubt=choice.doubt if choice.converged else "The search for its λ did not converge."
        )

    def _best_listed(self, lams: Floats) -> Component:
        """By GCV, with the direction that each λ gives."""
        found: list[Component] = []
        for lam in lams:
            found.append(self._at(float(lam), {}, found[-1].direction if found else None, _EIGEN_TOLERANCE))
        scores = [gcv_score(self._rows.count, one.state.deviance, one.state.edf) for one in found]
        best = found[int(np.argmin(scores))]
        is_at_end = lams.min() < lams.max() and best.state.lam in (lams.min(), lams.max())
        return replace(best, doubt="GCV is lowest at an end of the list of λ." if is_at_end else "")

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
