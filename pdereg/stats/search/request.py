"""What a search is asked, and what it answers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.smoother import Theta, Tunable
from pdereg.stats.problem import State


class TooCoarseError(Exception):
    """A search needs more than its request's `most_modes`."""


class Start(NamedTuple):
    """λ and some of θ."""

    lam: float
    theta: Theta


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """What the user asked of λ and θ.

    Attributes:
        criterion: "gcv", "reml", "cv", or "auto" for REML with weak priors.
        lams: The values to choose from, or None for a free search.
        weights: By name, the value of a further penalty weight that goes with each of `lams`.
        held: The part of θ that must not move.
        levels: The cascade's grid of λ, or None for the default.
        start: Where REML begins, if an earlier fit says.
        is_settled: Whether that start is the estimate itself, so that only the family's parameters are left.
        is_automatic: Whether the model is one of several that `autofit` tries. An unknown at its bound is then no
            concern of the user's.
        may_widen: Whether the default takes the family's `wider` one for overdispersed data.
        ceilings: Upper bounds on some of θ, under their own.
        most_modes: A search for more than λ gives up at once if its start has more degrees of freedom.
        to_beat: For a mere trial, the score under which it is of any use.
        is_final: Whether the family's parameters are given too, as for a fit that was loaded.
    """

    criterion: str = "gcv"
    lams: Floats | None = None
    weights: Mapping[str, Floats] = field(default_factory=dict)
    held: Theta = field(default_factory=dict)
    levels: Floats | None = None
    start: Start | None = None
    is_settled: bool = False
    is_automatic: bool = False
    may_widen: bool = True
    ceilings: Theta = field(default_factory=dict)
    most_modes: float = np.inf
    to_beat: float | None = None
    is_final: bool = False

    @property
    def given_lam(self) -> float | None:
        """λ, if there is only one to choose from."""
        return float(self.lams[0]) if self.lams is not None and len(self.lams) == 1 else None

    @property
    def is_list(self) -> bool:
        return self.lams is not None and len(self.lams) > 1

    @property
    def fixes_lam(self) -> bool:
        return self.is_settled or self.given_lam is not None

    @property
    def fixed_lam(self) -> float:
        lam = self.start.lam if self.is_settled and self.start else self.given_lam
        assert lam is not None
        return lam

    @property
    def by_likelihood(self) -> bool:
        return self.criterion in ("auto", "reml")

    @property
    def has_priors(self) -> bool:
        return self.criterion == "auto"

    @property
    def label(self) -> str:
        """What users are told chose λ."""
        if self.given_lam is not None:
            return "given"
        return "reml" if self.by_likelihood else self.criterion

    @property
    def is_trial(self) -> bool:
        return self.to_beat is not None

    @property
    def is_pilot(self) -> bool:
        """Whether the search is on a coarser level of the mesh."""
        return bool(np.isfinite(self.most_modes))

    @property
    def is_hasty(self) -> bool:
        """Whether the search may end a fraction of a unit of log-likelihood short."""
        return self.is_automatic or self.is_pilot

    def left_open(self, tunables: Sequence[Tunable]) -> list[Tunable]:
        """Those that are to be estimated."""
        return [self._bounded(one) for one in tunables if one.name not in (*self.weights, *self.held)]

    def needs_search(self, tunables: Sequence[Tunable]) -> bool:
        return not self.is_settled and (self.given_lam is None or bool(self.left_open(tunables)))

    def first_theta(self, tunables: Sequence[Tunable]) -> Theta:
        """θ with what is held, with the first of the listed weights, and with all else at its start."""
        listed = {name: values[:1] for name, values in self._listed_theta(tunables).items()}
        started = self.start.theta if self.start else {}
        theta = {
            one.name: np.clip(started.get(one.name, one.start), one.lower, one.upper)
            for one in map(self._bounded, tunables)
        }
        return theta | listed | self.held

    def by_theta(self, tunables: Sequence[Tunable]) -> list["Request"]:
        """The list of λ, split into parts whose weights share one θ."""
        if self.lams is None or not self.weights:
            return [self]
        thetas = np.column_stack(list(self._listed_theta(tunables).values()))
        parts = []
        for theta in np.unique(thetas, axis=0):
            shared = (thetas == theta).all(axis=1)
            weights = {name: values[shared] for name, values in self.weights.items()}
            parts.append(replace(self, lams=self.lams[shared], weights=weights))
        return parts

    def weights_of(self, state: State) -> dict[str, float]:
        """A fit's further penalty weights. A listed one comes back as it was, without a logarithm's rounding."""
        found = {}
        for tunable in state.problem.smoother.tunables:
            if tunable.role == "weight":
                value = np.exp(state.theta[tunable.name][0]) * (state.lam if tunable.is_relative else 1.0)
                listed = self.weights.get(tunable.name, np.array([value]))
                found[tunable.name] = float(listed[np.argmin(np.abs(listed - value))])
        return found

    def _bounded(self, tunable: Tunable) -> Tunable:
        if tunable.name not in self.ceilings:
            return tunable
        return replace(tunable, upper=np.clip(self.ceilings[tunable.name], tunable.lower, tunable.upper))

    def _listed_theta(self, tunables: Sequence[Tunable]) -> dict[str, Floats]:
        """For each listed weight, its θ beside each of `lams`."""
        return {
            one.name: np.log(self.weights[one.name] / (self.lams if one.is_relative else 1.0))
            for one in tunables
            if one.name in self.weights and self.lams is not None
        }


class Curve(NamedTuple):
    """GCV and edf at each λ."""

    lam: Floats
    gcv: Floats
    edf: Floats


class Candidate(NamedTuple):
    """A step of the cascade: the term moved, the λ at which it was (NaN if GCV moved it), and the outcome."""

    term: str
    level: float
    parameters: dict[str, Any]
    gcv: float


class Spread(NamedTuple):
    """How unsure the unknowns that vary are.

    Attributes:
        draws: Fields along directions whose outer products sum to about their posterior's covariance.
        edf: By name, the degrees of freedom that each field takes.
    """

    draws: list[Tunable]
    edf: dict[str, float]


@dataclass(frozen=True, eq=False)
class Choice:
    """A fit, with what the search learnt on its way there.

    Attributes:
        known_edf, curve: NaN and None unless the search found them.
        score: The criterion, if the optimiser ended here.
        moving: The tunables on which it saw the fit depend.
        path: The cascade's candidates.
        criterion, iterations: What chose λ, and the most iterations that one solve took there.
        reason: Why the default left the likelihood's choice, or the user's diffusion.
        inflation: The factor on the variances that rows which were left out asked for.
        doubt: Why the criterion misleads, if it was asked for by name.
    """

    state: State
    known_edf: float = np.nan
    curve: Curve | None = None
    converged: bool = True
    score: float = np.nan
    moving: Sequence[str] = ()
    path: Sequence[Candidate] = ()
    criterion: str = "given"
    iterations: int = 0
    reason: str = ""
    inflation: float = 1.0
    doubt: str = ""
    spread: Spread | None = None

    @property
    def edf(self) -> float:
        """Collective, unless it is known."""
        return self.known_edf if np.isfinite(self.known_edf) else self.state.edf

    @property
    def gcv(self) -> float:
        return self.state.problem.risk(self.state.deviance, self.edf)

    @property
    def scale(self) -> float:
        """φ. Collective."""
        problem = self.state.problem
        if not problem.family.free_scale:
            return 1.0
        return problem.family.pearson_scale(problem.sample, self.state.pearson, self.edf)
