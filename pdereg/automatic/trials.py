"""Fitting the recipes to one table, and which of them are worth a trial. All of it is collective."""

from contextlib import suppress
from dataclasses import fields, replace
from typing import Any

import numpy as np

from pdereg.automatic.candidates import Recipe, ceilings_for, start_from
from pdereg.automatic.meshes import Meshes
from pdereg.base import progress
from pdereg.base.errors import ConvergenceError, held_back, warn
from pdereg.estimation.estimate import Trial
from pdereg.estimation.estimation import Estimation
from pdereg.estimation.levels import through_levels
from pdereg.geometry.aspect import aspect_tensor
from pdereg.geometry.meshed import term_dim
from pdereg.model import Model, specification_of
from pdereg.models.from_table import TableReading
from pdereg.models.regression import Measurements
from pdereg.models.specification import FitCall, Specification
from pdereg.results.result import Result
from pdereg.smoother import has_scales
from pdereg.stats.families.family import Family
from pdereg.stats.families.names import make_families
from pdereg.stats.judge import Contender, Judge, Verdict, comparable_score
from pdereg.stats.search.limits import is_explained_exactly
from pdereg.stats.search.request import Request, Start

_ROUNDER = (0.5, 0.0)  # the flatness of the cells, in the order of their trial
_NEAR_CEILING = np.log(2.0)  # a length of under one and a half cells
_AUTOMATIC = Request(criterion="auto", is_automatic=True)


class Trials:
    """`of_model` are the user's options for the `Model`, and `arguments` those of `Model.fit_table`."""

    def __init__(self, meshes: Meshes, of_model: dict[str, Any], arguments: dict[str, Any]) -> None:
        self._meshes = meshes
        self._of_model = of_model
        first = self._model(Recipe(), meshes.trial_nodes)
        (self._asked,) = make_families(of_model["family"], of_model.get("link"), of_model.get("quantile"))
        self._taken: Family | None = None
        self._reading = TableReading(first, **arguments)
        by_row = self._reading.arguments
        options = {one.name: by_row.pop(one.name) for one in fields(FitCall) if one.name in by_row}
        self.call = FitCall.of(first, **options)
        self._measurements = Measurements(self.call, **by_row)
        # Every mesh leaves out the same rows, so only this one warns of those.
        self._located = {first.domain: self._measurements.observed(self.call, self._asked)[0]}

    def verdict(self) -> Verdict[Trial]:
        """Add to a plain Matérn field, step by step, what gains more than its parameters cost."""
        first = self._first().contender
        estimation = first.about.estimation
        judge = Judge(first, estimation.survey)
        if is_explained_exactly(estimation.state.problem):
            return Verdict(first)
        if self.call.start:
            return judge.verdict()

        def consider(parent: Contender[Trial], parameters: int, **addition: bool) -> None:
            recipe = replace(parent.about.recipe, **addition)
            with suppress(ConvergenceError):
                trial = self._attempt(recipe, parent.about.estimation, judge.to_beat(parent, parameters))
                if not _mimics_noise(trial.estimation):
                    judge.consider(trial.contender, parent, parameters)

        # On a surface other than the globe, no constant tensor means the same everywhere.
        domain = estimation.plan.penalty.basis.domain
        dim = term_dim(domain)
        entries = dim * (dim + 1) // 2 - 1 if dim == domain.cell_dim else 0
        if entries and not first.about.recipe.is_anisotropic:
            consider(first, entries, is_anisotropic=True)
        simple = judge.best
        is_anisotropic = simple.about.recipe.is_anisotropic
        consider(simple, 2 + entries * is_anisotropic, has_second_scale=True)
        consider(simple, 1, has_tension=True)
        # The finest scale decided the shape of a lone field, and the longer one may have another.
        if entries and judge.best.about.recipe.has_second_scale and not is_anisotropic:
            consider(judge.best, 2 * entries, is_anisotropic=True)
        return judge.verdict()

    def final(self, verdict: Verdict[Trial]) -> tuple[Result, int]:
        """The fit on the first mesh that is fine enough, and that mesh's size."""
        recipe, earlier = verdict.best.about.recipe, verdict.best.about.estimation
        has_time = earlier.smoother.prior.has_time
        # A smoother fit than the trial's needs no finer mesh. With time, a search there costs too much.
        nodes = self._meshes.smooth_nodes if verdict.raised and not has_time else self._meshes.final_nodes
        is_settled = bool(verdict.raised) or has_time
        request = replace(_AUTOMATIC, is_settled=is_settled, may_widen=bool(verdict.raised))
        while True:
            with progress.during(f"Fitting {recipe}"), held_back() as caught:
                earlier = self._fit(recipe, nodes, request, earlier, verdict.raised)
                earlier.take(verdict.applied_to(earlier.choice))
                result = self._measurements.result(earlier, self._asked)
            finer = self._meshes.finer(nodes)
            if finer is None or is_settled or not _is_too_coarse(earlier):
                break
            nodes = finer
        for message in caught:
            warn(message)
        return self._reading.named(result), nodes

    def _first(self) -> Trial:
        """A plain field. In a thin cloud the likelihood also chooses the cells, as only some fields are as flat."""
        meshes = self._meshes
        plain = Recipe(is_anisotropic=aspect_tensor(meshes.domains(meshes.trial_nodes, 1)[0]) is not None)
        plain = Recipe.of(self.call.start.parameters) if self.call.start else plain
        best = self._attempt(plain, None, np.inf)
        if not (meshes.is_thin and np.isfinite(score := comparable_score(best.estimation.choice))):
            return best
        for flatness in _ROUNDER:
            before, meshes.flatness = meshes.flatness, flatness
            with suppress(ConvergenceError):
                trial = self._attempt(plain, None, score)
                if (lower := comparable_score(trial.estimation.choice)) < score:
                    best, score = trial, lower
                    continue
            meshes.flatness = before
            break
        return best

    def _attempt(self, recipe: Recipe, earlier: Estimation | None, to_beat: float) -> Trial:
        """The first one settles the family. Warnings are dropped, since the final fit repeats those that still hold."""
        request = replace(_AUTOMATIC, to_beat=to_beat, may_widen=self._taken is None)
        with progress.during(f"Trying {recipe}"), held_back():
            estimation = self._fit(recipe, self._meshes.trial_nodes, request, earlier)
        if request.may_widen:
            self._taken = estimation.family_to_go_on_with
        return Trial(recipe, estimation)

    def _fit(
        self,
        recipe: Recipe,
        nodes: int,
        request: Request,
        earlier: Estimation | None,
        raised: Start | None = None,
    ) -> Estimation:
        model = self._model(recipe, nodes)
        family = self._taken or self._asked
        if earlier is not None:
            family = earlier.family_to_go_on_with
            request = replace(request, start=start_from(earlier, model, raised))
        if earlier is not None and not request.is_settled:
            request = replace(request, ceilings=ceilings_for(earlier, model))
        call = replace(self.call, model=model)
        if model.domain not in self._located:
            with held_back():
                self._located[model.domain] = self._measurements.observed(call, self._asked)[0]
        observations = self._located[model.domain]
        plan = self._measurements.plan(call, observations, request, family)
        if request.is_trial or earlier is None:
            return Estimation(plan, observations)
        return through_levels(Estimation, plan, observations, earlier.state.likely_modes)

    def _model(self, recipe: Recipe, nodes: int) -> Specification:
        return specification_of(
            Model(self._meshes.domains(nodes, len(recipe.pdes)), recipe.pdes, **self._of_model)
        )


def _mimics_noise(estimation: Estimation) -> bool:
    """Under a log link, noise in the field leaves the predicted means too low. The family's dispersion does not."""
    if not has_scales(estimation.smoother.prior) or estimation.state.problem.family.link != "log":
        return False
    ceilings = estimation.plan.request.ceilings
    return any(estimation.state.theta[name] > ceiling - _NEAR_CEILING for name, ceiling in ceilings.items())


def _is_too_coarse(estimation: Estimation) -> bool:
    return any(finding.name == "mesh" and finding.warning for finding in estimation.findings)
