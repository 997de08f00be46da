"""The specification of a model, and `fit`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from pdereg.base import html, progress
from pdereg.base.agreement import agreed
from pdereg.base.arrays import counted
from pdereg.base.errors import InputError, one_of
from pdereg.base.noise import checked_seed
from pdereg.base.spelling import option
from pdereg.domain import Domain
from pdereg.estimation.estimate import Estimation, Plan, warn_of
from pdereg.estimation.fields import FieldPlan, plan_fields
from pdereg.estimation.layers import with_layers
from pdereg.fit import Fit, result_of
from pdereg.geometry.meshed import describe, domain_lines
from pdereg.inputs.copies import without_copies
from pdereg.inputs.covariates import Encoded
from pdereg.inputs.groups import read_labels
from pdereg.inputs.layout import Layout
from pdereg.inputs.observations import observe
from pdereg.inputs.placing import warn_of_degrees
from pdereg.inputs.reading import read_inputs
from pdereg.inputs.smoothing_options import read_request
from pdereg.physics.pde import PDE, describe_pde
from pdereg.physics.terms import holds_ufl
from pdereg.physics.time import Parabolic, Splines
from pdereg.physics.time_bases import TIME_WEIGHT, TimeBasis
from pdereg.results.result import finished
from pdereg.stats.families import make_family
from pdereg.stats.search.request import Request


class Model:
    """A field on `domain` whose misfit to `pde` is penalised. The constructor is collective.

    Args:
        pde: One, or a list for a sum of fields at several scales, each with its own weight.
        domain: One, or a list with one for each PDE. The later ones may be coarser, and must cover the first.
        degree: Of the finite elements, 1 or 2.
        family: "gaussian", "binomial", "quasibinomial", "poisson", "negative_binomial", "gamma" or "exponential".
        link: "logit", "probit" or "cloglog" for the binomial; "log" or "inverse" for the gamma and the
            exponential. The first is the default.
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
        time: Splines | Parabolic | None = None,
        solver: str = "auto",
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        domains = _one_or_more("domain", domain, Domain, "Domain(mesh) or Domain.around(points)")
        choices = {"degree": degree, "family": family, "link": link, "time": time, "solver": solver}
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
        self._family = make_family(family, link)
        self.family = self._family.name
        self.link = self._family.link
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
    ) -> Fit:
        """Minimise Σ wᵢ·deviance(zᵢ, offsetᵢ + xᵢᵀβ + f(pᵢ)) + λ∫(Lf − u)². Collective.

        Args:
            where: (n, d) points, a GeoDataFrame of them, or `Regions`. Those in another CRS are converted.
            z: (n,) observations; successes if `trials` is given. A row with NaN is left out, with a warning.
            covariates: (n,) or (n, q) numbers. Those of a table or a dict keep their names. A raster in a dict,
                as an xarray object or a path, is read at the rows, and again in every prediction.
            lam: "auto" is GCV, checked, and replaced by REML or cross-validation where it misleads. Or one of
                "gcv", "reml" and "cv"; a number; or a list to choose from by GCV. With time, a pair (space,
                time) stands for a number. With a tension or several terms "auto" is REML, a number is the first
                field's λ, and a tuple such as `Fit.lam` gives every weight.
            rho: In place of `lam`, the papers' ρ or a list of them: λ = ρn/((1 − ρ)|Ω|).
            weights, offset, trials: (n,), or one number for all rows. A row of weight 0 is left out.
            times: (n,) numbers or dates, or (n, 2) intervals, for a model with time.
            intercept: Add a constant as the first covariate, unless the penalty leaves constants free.
            outside: What to do with points outside the domain: "raise", "drop" or "snap".
            distributed: Each rank passes its own rows and gets its own back. Otherwise rank 0's are used,
                and results come back whole on every rank.
            seed: For the stochastic trace and the folds.
            trace: "exact", a number of random probes, or "auto" to choose by size.
            cascade_rho: The ρ at which the cascade looks for unknown terms, in place of its own grid.
            groups: (n,) labels of the rows that "cv" and "auto" leave out together, such as holes or tracks.
                Without them they leave out spatial blocks.
        """
        comm = self.domain.comm
        shared = {"intercept": intercept, "outside": outside, "distributed": distributed, "seed": seed}
        agreed(comm, lam=lam, rho=rho, trace=trace, cascade_rho=cascade_rho, **shared)
        one_of("outside", outside, ("raise", "drop", "snap"))
        seed = checked_seed(seed)
        if isinstance(trace, Integral) and int(trace) > 0:
            trace = int(trace)
        else:
            one_of("trace (or a number of probes)", trace, ("auto", "exact"))

        passes = comm.rank == 0 or distributed
        layout = Layout.of(
            comm, self.domain.geography, passes, where=where, z=z, covariates=covariates, times=times
        )
        basis = self._fields[0].penalty.basis.placed_in(layout.geography)
        encoder = layout.encoder
        vectors = {"z": z, "weights": weights, "offset": offset, "trials": trials}
        inputs = read_inputs(
            basis,
            where,
            distributed=distributed,
            clock=layout.clock,
            encoder=encoder,
            covariates=layout.covariates,
            times=times,
            rasters=layout.rasters,
            **vectors,
        )
        if layout.is_in_degrees:
            warn_of_degrees()
        with progress.showing(comm, "Assembling"):
            observations = observe(
                inputs,
                basis,
                time=self.time,
                clock=layout.clock,
                family=self._family,
                outside=outside,
            )
            if isinstance(lam, Request) and lam.is_compared and not self._family.discrete:
                observations = without_copies(observations)
            density = inputs.rows.sum(observations.kept) / self.domain.measure
            terms = [term.name for term in self._fields] + [effect.name for effect in encoder.effects]
            first = self._fields[0].penalty
            is_compound = len(terms) > 1 or first.pde.has_tension or bool(first.varying)
            # `autofit` brings requests of its own.
            request = (
                lam
                if isinstance(lam, Request)
                else read_request(
                    lam,
                    rho,
                    cascade_rho,
                    observations.time,
                    density=density,
                    terms=terms,
                    is_compound=is_compound,
                )
            )
            labels = read_labels(inputs.sharing, groups, beside=z)
            if labels is not None and request.criterion not in ("auto", "cv") and not request.is_compared:
                raise InputError(
                    f"{option('groups')} is for {option('lam', 'cv')} or {option('lam', 'auto')}. Leave it out."
                )
            plan = Plan(
                fields=self._fields_for(observations.time, request),
                effects=encoder.effects,
                family=self._family,
                names=encoder.names,
                intercept=intercept,
                request=request,
                solver=self.solver,
                petsc_options=self.petsc_options,
                seed=seed,
                trace=trace,
                labels=labels,
            )
            estimation = with_layers(Estimation(plan, observations))
            if not request.is_trial:
                warn_of(estimation.findings if request.is_compared else estimation.examined(frugal=True))
        result = finished(estimation, encoder, layout.coordinates)
        return Fit(replace(result, rasters=layout.rasters, response=layout.response))

    def fit_table(
        self,
        table: Any,
        formula: str,
        coords: str | Sequence[str] | None = None,
        *,
        regions: str = "mean",
        context: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> Fit:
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
        from pdereg.formulas.table_arguments import table_arguments

        reading, arguments = table_arguments(
            self.domain,
            table,
            formula,
            coords=coords,
            kind=regions,
            context=context,
            options=options,
            leaves_constants_free=self._leaves_constants_free,
        )
        if reading.formula.effects:
            arguments["covariates"] = Encoded(
                reading.formula.names, reading.formula.effects, arguments["covariates"]
            )
        result = result_of(self.fit(**arguments))
        return Fit(
            replace(
                result,
                encoder=reading.formula,
                roles=reading.roles,
                rasters=reading.rasters,
                response=reading.response.label,
            )
        )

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
            for name in ("degree", "family", "link", "time", "solver", "petsc_options")
        }
        return partial(Model, **options), ([field.penalty.basis.domain for field in self._fields], self.pde)

    def __copy__(self) -> "Model":
        other = object.__new__(type(self))
        vars(other).update(vars(self), petsc_options=dict(self.petsc_options))
        return other

    def __deepcopy__(self, _: Any) -> "Model":
        """A fit changes nothing that a model holds, so copies share its compiled forms."""
        return self.__copy__()

    def _leaves_constants_free(self) -> bool:
        has_initial = isinstance(self.time, Parabolic) and self.time.initial is not None
        return not has_initial and any(field.penalty.leaves_constants_free() for field in self._fields)

    def _fields_for(self, time: TimeBasis, request: Request) -> list[FieldPlan]:
        """A given λ_T can make ∂f/∂t a known term, against which the size of the unknown ones can be told."""
        listed = request.weights.get(TIME_WEIGHT)
        rate = 0.0 if listed is None else time.known_rate(np.exp(np.log(listed).mean()))
        return [field.during(time, rate) for field in self._fields]


def fields_of(model: Model) -> list[FieldPlan]:
    """For the package's own use: it is not part of the interface."""
    return model._fields


def _one_or_more[T](name: str, given: Any, kind: type[T], example: str) -> list[T]:
    items = list(given) if isinstance(given, list | tuple) and given else [given]
    for item in items:
        if not isinstance(item, kind):
            raise InputError(
                f"{name} must be a {kind.__name__}, such as {example}, but is a {type(item).__name__}."
            )
    return items
