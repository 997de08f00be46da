"""One call from a table to a map."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
from mpi4py import MPI

from pdereg.automatic.candidates import Recipe, ceilings_for, start_from
from pdereg.automatic.meshes import Meshes
from pdereg.automatic.selection import Selected, select
from pdereg.automatic.wording import written_model
from pdereg.base import progress
from pdereg.base.agreement import agreed
from pdereg.base.errors import ConvergenceError, InputError, held_back, warn
from pdereg.base.parallel import anywhere, together
from pdereg.base.spelling import option
from pdereg.domain import Domain
from pdereg.estimation.estimate import Estimation
from pdereg.estimation.overdispersion import warn_of_dispersion
from pdereg.fit import Fit, result_of
from pdereg.geometry.aspect import aspect_tensor
from pdereg.model import Model
from pdereg.results.result import Result
from pdereg.stats.family_names import make_family
from pdereg.stats.search.request import Request

_OF_MODEL = ("degree", "link", "quantile", "time", "solver", "petsc_options")
_BY_REML = Request(criterion="reml", is_compared=True, extra_rows=8.0)
_MISCALIBRATED = 1.25  # the left-out rows' squared error over its forecast; 95% intervals then cover 92%
_ROUNDER = (0.5, 0.0)  # the flatness of the cells, in the order of their trial
_CHOSEN = ("pde", "lam", "rho", "cascade_rho")


def autofit(
    table: Any,
    formula: str,
    coords: str | Sequence[str] | None = None,
    *,
    domain: Domain | None = None,
    family: str = "gaussian",
    crs: Any = None,
    **options: Any,
) -> Fit:
    """Fit `formula` to `table` with the mesh and the model that the data support. Collective.

    The field is Matérn's, with an estimated range. Anisotropy, and a second scale or a tension, are added where
    the likelihood supports them, and spatial cross-validation checks that where the rows are clustered. The
    summary gives the `Model` that was chosen.

    Args:
        table, formula, coords: As for `Model.fit_table`.
        domain: Used as it is. The default is `Domain.graded` around the rows.
        crs: As for `Domain.graded`. Degrees get a local projection, or the globe if none suits them.
        options: Those of `Model` and of `Model.fit_table`, but for the PDE and λ; and `comm` without a domain.
    """
    comm = _communicator(domain, options)
    for name in _CHOSEN:
        if anywhere(comm, name in options):
            raise InputError(
                f"{option(name)} is what an automatic fit chooses. Leave it out, or write a Model."
            )
    of_model = {name: options.pop(name) for name in _OF_MODEL if name in options} | {"family": family}
    agreed(comm, coords=coords, distributed=options.get("distributed", False), **of_model)
    if np.iterable(of_model.get("quantile")):
        raise InputError(f"An automatic fit takes one {option('quantile')}. For a list, write a Model.")

    if domain is not None and anywhere(comm, crs is not None):
        raise InputError(
            f"A domain brings its own CRS. Make it with {option('crs')}, and leave that out here."
        )
    with together(comm):
        if isinstance(table, str | PathLike) and (comm.rank == 0 or options.get("distributed")):
            from pdereg.formulas.table_arguments import read_sources

            table = read_sources(table, formula, coords, options, options.get("context"))[0]

    with progress.showing(comm, "Meshing"):
        arguments = {"table": table, "formula": formula, "coords": coords, **options}
        meshes = Meshes(comm, domain, crs, arguments, of_model)
        fitter = _Fitter(meshes, of_model | {"degree": meshes.degree}, arguments)
        selected = select(fitter.attempt, fitter.first())
        result, nodes = fitter.final(selected)
        written = written_model(
            result,
            meshes.written(nodes, len(selected.recipe.pdes)),
            fitter.of_model | {"family": result.family.name},
        )
        if selected.recipe.is_overdispersed:
            warn_of_dispersion(family, result.family.name)
        return Fit(
            replace(
                result,
                chosen=f"{selected.recipe}, chosen automatically:\n{written}",
                criterion="reml" if selected.lam is None and result.criterion != "cv" else "cv",
                reason=selected.reason,
                inflation=_inflation(result, selected),
            )
        )


@dataclass(frozen=True)
class _Fitter:
    """Fits any recipe to the user's table. `arguments` are those of `Model.fit_table`."""

    meshes: Meshes
    of_model: dict[str, Any]
    arguments: dict[str, Any]

    def options_for(self, recipe: Recipe) -> dict[str, Any]:
        if not recipe.is_overdispersed:
            return self.of_model
        return self.of_model | {"family": make_family(self.of_model["family"]).wider}

    def attempt(self, recipe: Recipe, earlier: Estimation | None, to_beat: float) -> Estimation:
        """Its warnings are dropped, since the final fit repeats those that still hold."""
        trial = replace(_BY_REML, to_beat=to_beat)
        with progress.during(f"Trying {recipe}"):
            return self._fit(recipe, self.meshes.trial_nodes, earlier, trial)[0].estimation("go on")

    def first(self) -> Selected:
        """A plain field. In a thin cloud the likelihood also chooses the cells, as only some fields are as flat."""
        meshes = self.meshes
        plain = Recipe(is_anisotropic=aspect_tensor(meshes.domains(meshes.trial_nodes, 1)[0]) is not None)
        best = self.attempt(plain, None, np.inf)
        if not (meshes.is_thin and best.smoother.has_determinant):
            return Selected(plain, best)
        for flatness in _ROUNDER:
            before, meshes.flatness = meshes.flatness, flatness
            with suppress(ConvergenceError):
                trial = self.attempt(plain, None, best.choice.score)
                if trial.choice.score < best.choice.score:
                    best = trial
                    continue
            meshes.flatness = before
            break
        return Selected(plain, best)

    def final(self, selected: Selected) -> tuple[Result, int]:
        """The fit on the first mesh that is fine enough, and that mesh's size."""
        request = _BY_REML
        nodes = self.meshes.final_nodes
        earlier = selected.estimation
        has_time = earlier.smoother.has_time
        if selected.lam is not None and not has_time:  # a smoother fit than the trial's needs no finer mesh
            nodes = self.meshes.trial_nodes
        if (
            selected.lam is not None or has_time
        ):  # with time, a search on the finer mesh would cost far more than all else
            request = replace(request, lams=np.array([selected.lam or earlier.state.lam]))
        while True:
            with progress.during(f"Fitting {selected.recipe}"):
                result, caught = self._fit(selected.recipe, nodes, earlier, request)
            earlier = result.estimation("go on")
            finer = self.meshes.finer(nodes)
            if finer is None or request.lams is not None or not _is_too_coarse(earlier):
                break
            nodes = finer
        for message in caught:
            warn(message)
        return result, nodes

    def _fit(
        self, recipe: Recipe, nodes: int, earlier: Estimation | None, request: Request
    ) -> tuple[Result, list[str]]:
        model = Model(self.meshes.domains(nodes, len(recipe.pdes)), recipe.pdes, **self.options_for(recipe))
        if earlier is not None and request.lams is not None:
            request = replace(request, held=start_from(earlier, model).theta)
        elif earlier is not None:
            request = replace(
                request, start=start_from(earlier, model), ceilings=ceilings_for(earlier, model)
            )
        with held_back() as caught:
            return result_of(model.fit_table(**self.arguments, lam=request)), caught


def _inflation(result: Result, selected: Selected) -> float:
    """Rows in a cluster may share their errors, and then only the left-out rows tell the true variance."""
    if selected.held_out is None:
        return 1.0
    squared_error, variance = selected.held_out
    is_overruled = selected.lam is not None
    sigma2 = result.sigma2 if is_overruled else selected.estimation.sigma2
    if not is_overruled and squared_error < _MISCALIBRATED * sigma2 * (1 + variance):
        return 1.0
    return max((squared_error / sigma2 - 1) / variance, 1.0)


def _is_too_coarse(estimation: Estimation) -> bool:
    return any(finding.name == "mesh" and finding.warning for finding in estimation.findings)


def _communicator(domain: Domain | None, options: dict[str, Any]) -> MPI.Comm:
    if domain is None:
        return options.pop("comm", MPI.COMM_WORLD)
    if not isinstance(domain, Domain):
        raise InputError(f"domain must be a Domain or None, but is a {type(domain).__name__}.")
    if "comm" in options:
        raise InputError("A domain brings its own communicator. Leave comm= out.")
    return domain.comm
