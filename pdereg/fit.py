"""The result of fitting a model."""

from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError
from pdereg.estimation.estimate import Estimation
from pdereg.estimation.field_values import Field
from pdereg.inputs.covariates import Encoder
from pdereg.inputs.sites import Where
from pdereg.inputs.smoothing_options import reported_lam
from pdereg.physics.description import Anisotropy, Flow
from pdereg.physics.pde import PDE
from pdereg.results.inference import Inference
from pdereg.results.summary import summarise
from pdereg.stats.families import Family, NegativeBinomial
from pdereg.stats.search.lam import Curve, curve_over
from pdereg.stats.traces.spectrum import gcv_score


class Candidate(NamedTuple):
    """A step of the cascade: the term moved, the λ at which it was (NaN if GCV moved it), and the outcome."""

    term: str
    level: float
    parameters: dict[str, Any]
    gcv: float


@dataclass(frozen=True, eq=False)
class Data:
    """This rank's share of the input rows, for pictures: where and when they are, and the response."""

    where: Where
    times: Floats | None
    y: Floats
    distributed: bool


@dataclass(frozen=True, eq=False)
class Record:
    """The figures of a fit that are known as soon as it is made; `Fit` describes them."""

    n: int
    lam: float | tuple[float, float]
    criterion: str
    deviance: float
    parameters: dict[str, Any]
    path: list[Candidate]
    fitted: Floats
    residuals: Floats
    deviance_residuals: Floats
    pearson_residuals: Floats
    solver: str
    iterations: int
    probes: int
    coordinates: list[str] | None


class Fit(Inference):
    """What `Model.fit` returns.

    Under MPI, call every method on all ranks. So too the first use of the figures that are computed only
    when needed: `edf`, `gcv`, `sigma2`, `dispersion`, `gcv_curve` and `beta_covariance`.

    Attributes:
        n: The number of rows fitted.
        lam: λ, or (λ_S, λ_T) with time. `criterion` says how it was chosen: "gcv", "reml" or "given".
        deviance: The weighted deviance; for the gaussian family, the RSS.
        parameters: The estimate of each unknown, by name; for `Unknown(times=...)` it is the factor.
        path: The cascade's candidates.
        fitted, residuals, deviance_residuals, pearson_residuals: (rows,) aligned with the input, and NaN
            in the rows left out. The first two are on the response scale; a binomial's are proportions.
        g: The misfit Lf − u as a DOLFINx function, laid out as `f`.
        solver, iterations: The solver used, and the most iterations that it took for one solve at `lam`.
        probes: How many random probes estimate edf, or 0 if it is exact.
    """

    def __init__(
        self,
        field: Field,
        misfit: Field,
        family: Family,
        encoder: Encoder,
        beta: Floats,
        record: Record,
        data: Data,
        *,
        has_intercept: bool,
        has_offset: bool,
        pde: PDE | None = None,
        estimation: Estimation | None = None,
    ) -> None:
        """Not for users: fits come from `Model.fit` and `pdereg.load`. Collective."""
        super().__init__(field, family, encoder, beta, has_intercept, has_offset)
        self._misfit, self._record, self._data, self._pde, self._estimation = (
            misfit,
            record,
            data,
            pde,
            estimation,
        )
        self.g, self._coordinates = misfit.functions("g"), record.coordinates
        self.n, self.lam, self.criterion, self.deviance = (
            record.n,
            record.lam,
            record.criterion,
            record.deviance,
        )
        self.parameters, self.path = record.parameters, record.path
        self.fitted, self.residuals = record.fitted, record.residuals
        self.deviance_residuals, self.pearson_residuals = record.deviance_residuals, record.pearson_residuals
        self.solver, self.iterations, self.probes = record.solver, record.iterations, record.probes
        self.rho = (
            None if isinstance(self.lam, tuple) else self.lam / (self.lam + self.n / self.domain.measure)
        )
        """The papers' ρ, with λ = ρn/((1 − ρ)|Ω|). None with time."""

    @classmethod
    def of(cls, estimation: Estimation, encoder: Encoder, pde: PDE, coordinates: list[str] | None) -> "Fit":
        """Not for users. Collective."""
        state, inputs = estimation.state, estimation.observations.inputs
        fields = state.estimate.fields
        return cls(
            estimation.as_field(fields.f),
            estimation.as_field(fields.g / np.sqrt(state.lam)),
            state.problem.family,
            encoder,
            estimation.beta,
            _record(estimation, coordinates),
            Data(inputs.where, inputs.times, estimation.observations.y, inputs.sharing.distributed),
            has_intercept=estimation.has_intercept,
            has_offset=inputs.offset is not None,
            pde=pde,
            estimation=estimation,
        )

    @property
    def gcv(self) -> float:
        """n·deviance/(n − edf)²."""
        return float(gcv_score(self.n, self.deviance, self.edf))

    @property
    def dispersion(self) -> float:
        """`sigma2`; for the negative binomial, the α of its variance μ + αμ²."""
        return self._family.alpha if isinstance(self._family, NegativeBinomial) else self.sigma2

    @cached_property
    def gcv_curve(self) -> Curve:
        """`.lam`, `.gcv` and `.edf`, over the list that was given or around the fitted λ.

        With time it is around λ_S, which λ_T follows in proportion for splines.
        """
        estimation = self._live("compute a GCV curve that was not saved with it")
        state = estimation.state
        lams = state.lam * np.logspace(-2, 2, 33 if state.problem.is_linear else 9)
        return estimation.tuned.curve or curve_over(state.problem, state.theta, lams, state)

    @property
    def anisotropy(self) -> Anisotropy:
        """The axes, ratio and angles of the estimated diffusion."""
        return Anisotropy.of(self._estimated("diffusion"))

    @property
    def flow(self) -> Flow:
        """The direction and speed of the estimated transport."""
        return Flow.of(self._estimated("transport"))

    def summary(self) -> str:
        """The model, its figures and a Wald table of β, as text."""
        return summarise(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file for `pdereg.load`. A failure leaves any earlier file whole. Collective."""
        from pdereg.io.saved.saving import save

        save(self, path)

    def plot(self, path: Any = None, *, kind: str = "field", **options: Any) -> Any:
        """Draw the fit, and save the picture to `path` if that is given. Collective.

        Args:
            kind: "field", "standard_error", "residuals", "gcv" or "mesh".
            options: `title`, `label`, `cmap`, `limits`, `ax`, `times`, `scale`, `data`, `physics`, `view`,
                `through`, `levels`, `camera`, `draws` and `seed`; docs/pictures.md describes them.

        Returns:
            A matplotlib Figure on rank 0, and None on the other ranks.
        """
        from pdereg.plotting.pictures import plot_fit

        return plot_fit(self, path, kind, options)

    def write(self, path: Any, *, times: Any = None, grid: Any = None) -> None:
        """Write f and g for ParaView (.xdmf, .pvd, .vtu, .bp), or a grid (.csv, .tsv, .parquet). Collective.

        A table has the grid points inside the domain (a surface's nodes), f and, unless the fit has
        covariates, the `prediction` at offset 0.

        Args:
            times: The times to write; by default the knots or steps.
            grid: The number of points along the longest side, or along each. By default 200, and 50 in 3D.
        """
        from pdereg.io.export.writing import write_fit

        write_fit(self, path, times, grid)

    def __repr__(self) -> str:
        return f"<Fit: {self.family}, {self.n:,} rows, λ = {self.lam}>"

    def _estimated(self, term: str) -> Floats:
        if np.ndim(self.parameters.get(term, 0.0)) == 0:
            raise InputError(f"The {term} was not estimated as a whole. Use PDE({term}=Unknown()).")
        return self.parameters[term]


def _record(estimation: Estimation, coordinates: list[str] | None) -> Record:
    state, plan, observations = estimation.state, estimation.plan, estimation.observations
    problem, family, aligned = state.problem, state.problem.family, observations.aligned
    residuals = problem.y - family.mean(state.eta)
    signs = np.sign(residuals) * np.sqrt(problem.weights)
    standardised = np.abs(family.slopes(problem.y, state.eta)[0]) / np.sqrt(
        np.maximum(family.information(state.eta), 1e-300)
    )
    given = plan.request.lams is not None and len(plan.request.lams) == 1
    return Record(
        n=problem.rows.count,
        lam=reported_lam(state.lam, state.theta, observations.time),
        criterion="given" if given else plan.request.criterion,
        deviance=state.deviance,
        parameters=plan.penalty.parameters(state.theta),
        path=[Candidate(s.term, s.level, plan.penalty.parameters(s.theta), s.gcv) for s in estimation.path],
        fitted=aligned(family.mean(state.eta)),
        residuals=aligned(residuals),
        deviance_residuals=aligned(signs * np.sqrt(np.maximum(family.deviance(problem.y, state.eta), 0.0))),
        pearson_residuals=aligned(signs * standardised),
        solver=estimation.smoother.solver.name,
        iterations=estimation.smoother.solver.iterations,
        probes=0 if problem.is_exact else problem.probe_count,
        coordinates=coordinates,
    )
