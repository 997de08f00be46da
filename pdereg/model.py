"""The model that users hold, and the ways to fit it."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from pdereg.base import html
from pdereg.base.agreement import agreed
from pdereg.base.arrays import counted
from pdereg.base.errors import InputError, one_of
from pdereg.base.parallel import together
from pdereg.base.spelling import option
from pdereg.density import Density
from pdereg.domain import Domain
from pdereg.estimation.earlier import Earlier
from pdereg.estimation.fields import plan_fields
from pdereg.fit import Fit, result_of
from pdereg.geometry.meshed import describe, domain_lines
from pdereg.models.components import estimate_components
from pdereg.models.density import estimate_density
from pdereg.models.from_table import TableReading
from pdereg.models.regression import Measurements, regress
from pdereg.models.specification import FitCall, Specification
from pdereg.physics.pde import PDE, describe_pde
from pdereg.physics.terms import holds_ufl
from pdereg.physics.time import Parabolic, Splines
from pdereg.principal_components import PrincipalComponents
from pdereg.quantiles import Quantiles
from pdereg.results.result import Result
from pdereg.stats.families.names import make_families


class Model:
    """A field on `domain` whose misfit to `pde` is penalised. The constructor is collective.

    Args:
        pde: One, or a list for a sum of fields at several scales, each with its own weight.
        domain: One, or a list with one for each PDE. The later ones may be coarser, and must cover the first.
        degree: Of the finite elements, 1 or 2.
        family: "gaussian", "binomial", "quasibinomial", "poisson", "negative_binomial", "gamma" or "exponential";
            "student" for data with outliers; or "quantile".
        link: "logit", "probit" or "cloglog" for the binomial; "log" or "inverse" for the gamma and the
            exponential. The first is the default.
        quantile: For that family, one between 0 and 1 or a list of them. The default is the median.
        time: `Splines` or `Parabolic`, for a field that changes in time.
        solver: "direct" (MUMPS), "iterative" (GMRES with multigrid), or "auto" to choose by size.
        petsc_options: For the solver, without a prefix, such as {"ksp_max_it": 5000}.
    """

    def __init__(
        self,
        domain: Domain | Sequence[Domain],
        pde: PDE | Sequence[PDE] = PDE(),  # noqa: B008  (frozen)
        *,
        degree: int = 1,
        family: str = "gaussian",
        link: str | None = None,
        quantile: float | Sequence[float] | None = None,
        time: Splines | Parabolic | None = None,
        solver: str = "auto",
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        domains = _one_or_more("domain", domain, Domain, "Domain(mesh) or Domain.around(points)")
        choices = {
            "degree": degree,
            "family": family,
            "link": link,
            "quantile": quantile,
            "time": time,
            "solver": solver,
        }
        agreed(domains[0].comm, domains=len(domains), pde=pde, petsc_options=petsc_options or {}, **choices)
        pdes = _one_or_more("pde", pde, PDE, "PDE(diffusion=Unknown())")
        if not isinstance(time, Splines | Parabolic | None):
            raise InputError(
                f"time must be Splines(knots), Parabolic(steps) or None, but is a {type(time).__name__}."
            )
        if len(domains) not in (1, len(pdes)):
            raise InputError(
                f"There are {len(domains)} domains for {counted(len(pdes), 'PDE')}. Give one, or one each."
            )
        self.domain = domains[0]
        self.pde = pde
        self.time = time
        self.degree = int(one_of("degree", degree, (1, 2)))
        self.solver: str = one_of("solver", solver, ("auto", "direct", "iterative"))
        self.petsc_options = dict(petsc_options or {})
        self._families = make_families(family, link, quantile)
        self.family = self._families[0].name
        self.link = self._families[0].link
        self.quantile: Any = quantile
        self._fields = plan_fields(domains * (len(pdes) // len(domains)), pdes, self.degree)
        if any(field.penalty.schedule for field in self._fields) and not isinstance(time, Parabolic):
            raise InputError(
                "A term of the PDE changes in time, which needs time=Parabolic(...). Or select one time."
            )

    def fit(
        self,
        where: Any,
        z: Any,
        covariates: Any = None,
        *,
        lam: Any = "auto",
        rho: Any = None,
        weights: Any = None,
        offset: Any = None,
        trials: Any = None,
        times: Any = None,
        intercept: bool = False,
        outside: str = "raise",
        distributed: bool = False,
        seed: int = 0,
        trace: str | int = "auto",
        cascade_rho: Any = None,
        groups: Any = None,
        start: Fit | None = None,
        checkpoint: Any = None,
    ) -> Fit | Any:
        """Minimise Σ wᵢ·deviance(zᵢ, offsetᵢ + xᵢᵀβ + f(pᵢ)) + λ∫(Lf − u)². Collective.

        It returns a `Fit`, or `Quantiles` for a list of quantiles. A quantile's deviance is the pinball loss, by
        which cross-validation chooses λ.

        Args:
            where: (n, d) points, a GeoDataFrame of them, or `Regions`. Those in another CRS are converted.
            z: (n,) observations; successes if `trials` is given. A row with NaN is left out, with a warning.
            covariates: (n,) or (n, q) numbers. Those of a table or a dict keep their names. A raster in a dict,
                as an xarray object or a path, is read at the rows, and again in every prediction.
            lam: "auto" is REML with weak priors, checked by cross-validation where the rows are clustered. Or one
                of "gcv", "reml" and "cv"; a number; or a list to choose from by GCV. With time, a pair (space, time)
                stands for a number. With several terms a number is the first field's λ, and a tuple such as
                `Fit.lam` gives every weight.
            rho: In place of `lam`, its other form ρ, or a list of them: λ = ρn/((1 − ρ)|Ω|).
            weights, offset, trials: (n,), or one number for all rows. A row of weight 0 is left out.
            times: (n,) numbers or dates, or (n, 2) intervals, for a model with time.
            intercept: Add a constant as the first covariate, unless the penalty leaves constants free.
            outside: What to do with points outside the domain: "raise", "drop" or "snap".
            distributed: Each rank passes its own rows and gets its own back. Otherwise rank 0's are used,
                and results come back whole on every rank.
            seed: For the stochastic trace and the folds.
            trace: "exact", a number of random probes, or "auto" to choose by size.
            cascade_rho: The ρ at which the cascade looks for unknown terms, in place of its own grid.
            groups: (n,) labels of rows that may share an error, such as those of a hole or a track. Tests and
                intervals allow for that, and cross-validation leaves them out together.
                Without them they leave out spatial blocks.
            start: An earlier fit, on any mesh, at whose λ and unknowns the search begins.
            checkpoint: A file in which the search keeps what it has reached. If the run is killed, the same call
                goes on from there, on any number of ranks.
        """
        shared = {"intercept": intercept, "outside": outside, "distributed": distributed, "seed": seed}
        of_search = {
            "lam": lam,
            "rho": rho,
            "trace": trace,
            "cascade_rho": cascade_rho,
            "checkpoint": checkpoint,
        }
        call = FitCall.of(self._specification, start=as_start(self.domain.comm, start), **of_search, **shared)
        vectors = {"z": z, "weights": weights, "offset": offset, "trials": trials}
        measurements = Measurements(call, where, covariates=covariates, times=times, groups=groups, **vectors)
        return self._held(regress(call, self._families, measurements))

    def fit_table(
        self,
        table: Any,
        formula: str,
        coords: str | Sequence[str] | None = None,
        *,
        regions: str = "mean",
        context: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> Fit | Any:
        """Fit a formula such as "rainfall ~ altitude + C(soil)" to a table. Collective.

        The fit remembers its columns, transforms and levels, so it predicts from a table alone.

        Args:
            table: A DataFrame, a GeoDataFrame, a dict of columns or a file. Rank 0's counts, unless `distributed`.
            coords: The columns of the coordinates, or one column of shapely points or polygons. The default
                is the table's geometry.
            regions: Whether a row with a polygon is the "mean" or the "integral" of the field over it.
            context: Your own functions and values, by their names in the formula. Such a fit cannot be saved.
            options: Those of `fit`. `weights`, `offset` and `trials` may be columns or expressions such as
                "log(births)", `times` a column, or two for intervals, and `groups` a column. `covariates` is a
                dict of rasters, by the names under which the formula uses them.
        """
        reading = TableReading(
            self._specification, table, formula, coords, regions=regions, context=context, **options
        )
        fitted = self.fit(**reading.arguments)
        fits = fitted if isinstance(fitted, Quantiles) else [fitted]
        return self._held([reading.named(result_of(fit)) for fit in fits])

    def density(
        self,
        points: Any,
        covariates: Any = None,
        *,
        lam: Any = "auto",
        weights: Any = None,
        times: Any = None,
        outside: str = "raise",
        distributed: bool = False,
        seed: int = 0,
        trace: str | int = "auto",
    ) -> Density:
        """The density exp g of n events, where g = xᵀβ + f minimises −Σ g(pᵢ) + n∫exp g + λ∫(Lf − u)². Collective.

        With time it is a density in space and in the span of the knots. The other options are those of `fit`.

        Args:
            covariates: One, a list or a dict of fields that cover the domain: functions of (n, d) points, rasters,
                `Gridded`, `Scattered` or `Field`. They are read at the nodes of the mesh. All ranks pass them.
            lam: "auto" for REML, a number, or a list to choose from by −Σ g + edf. With time, pairs (space, time).
            weights: (n,) how many events each point stands for.
        """
        shared = {"outside": outside, "distributed": distributed, "seed": seed, "trace": trace}
        call = self._call_without_family("density", ("gaussian", "poisson"), lam=lam, **shared)
        return Density(estimate_density(call, points, covariates, times=times, weights=weights))

    def pca(
        self,
        points: Any,
        z: Any,
        components: int = 3,
        *,
        lam: Any = "auto",
        times: Any = None,
        outside: str = "raise",
        distributed: bool = False,
        seed: int = 0,
        trace: str | int = "auto",
    ) -> PrincipalComponents:
        """Smooth principal components of fields that were measured at the same sites. Collective.

        With X the centred z, each minimises ‖X − s(Ψf)ᵀ‖² + λ∫(Lf)² over ‖s‖ = 1, and is then taken off X. A forcing
        or boundary values bear on the mean alone. The other options are those of `fit`.

        Args:
            points: (m, d) sites, or `Regions`. With `distributed`, each rank passes its own sites.
            z: (subjects, m), with NaN where a subject was not measured.
            lam: As for `fit`. Unless it is one number, each component gets its own.
        """
        shared = {"outside": outside, "distributed": distributed, "seed": seed, "trace": trace}
        call = self._call_without_family("pca", ("gaussian",), lam=lam, **shared)
        return PrincipalComponents(estimate_components(call, points, z, components, times))

    def __repr__(self) -> str:
        return f"<Model: {self.family}, {counted(len(self._fields), 'field')} on {describe(self.domain)}>"

    def _repr_html_(self) -> str:
        rows = [
            ("Family", f"{self.family}, {self.link} link"),
            *domain_lines(self.domain.geography, self.domain),
        ]
        rows += [(field.name.capitalize(), describe_pde(field.penalty.pde)) for field in self._fields]
        rows += [] if self.time is None else [("Time", type(self.time).__name__)]
        return html.block("Model", html.facts([*rows, ("Degree", str(self.degree)), ("Solver", self.solver)]))

    def __reduce__(self) -> tuple[Any, ...]:
        if any(holds_ufl(field.penalty.pde) for field in self._fields) or holds_ufl(self.time):
            raise InputError(
                "A Model with UFL or DOLFINx terms cannot be pickled. Use functions of points, or pickle its fit."
            )
        options = {
            name: getattr(self, name)
            for name in ("degree", "family", "link", "quantile", "time", "solver", "petsc_options")
        }
        return partial(Model, **options), ([field.penalty.basis.domain for field in self._fields], self.pde)

    def __copy__(self) -> "Model":
        other = object.__new__(type(self))
        vars(other).update(vars(self), petsc_options=dict(self.petsc_options))
        return other

    def __deepcopy__(self, _: Any) -> "Model":
        """A fit changes nothing that a model holds, so copies share its compiled forms."""
        return self.__copy__()

    @property
    def _specification(self) -> Specification:
        return Specification(
            fields=self._fields, time=self.time, solver=self.solver, petsc_options=self.petsc_options
        )

    def _call_without_family(self, method: str, harmless: tuple[str, ...], **options: Any) -> FitCall:
        if self.family not in harmless:
            raise InputError(
                f"{method}() has no use for the {self.family} family. Make the Model without one."
            )
        return FitCall.of(self._specification, intercept=True, **options)

    def _held(self, results: list[Result]) -> Fit | Quantiles:
        return Quantiles(results) if np.ndim(self.quantile) else Fit(results[0])


def specification_of(model: Model) -> Specification:
    """For the package's own use: it is not part of the interface."""
    return model._specification


def as_start(comm: MPI.Comm, start: Any) -> Earlier | None:
    """What `start=` says. Collective."""
    with together(comm):
        if not isinstance(start, Fit | None):
            raise InputError(
                f"{option('start')} must be one earlier Fit, but is a {type(start).__name__}. Load a saved one."
            )
    return None if start is None else result_of(start).as_start


def _one_or_more[T](name: str, given: Any, kind: type[T], example: str) -> list[T]:
    items = list(given) if isinstance(given, list | tuple) and given else [given]
    for item in items:
        if not isinstance(item, kind):
            raise InputError(
                f"{name} must be a {kind.__name__}, such as {example}, but is a {type(item).__name__}."
            )
    return items
