"""The fit that users hold. Its methods are thin: the work is done on its `Result`."""

from os import PathLike
from typing import Any

from pdereg.base import progress
from pdereg.base.agreement import agreed
from pdereg.base.arrays import Floats
from pdereg.base.errors import checked_level, one_of
from pdereg.domain import Domain
from pdereg.field import Draws, Field, FieldOfFit
from pdereg.fit_figures import FitFigures
from pdereg.io.pickling import packed_result, unpacked_result
from pdereg.io.saved.saving import save
from pdereg.results import intervals, prediction, validation
from pdereg.results.beta_tests import beta_test
from pdereg.results.checks import Checks, checks_of
from pdereg.results.draws import draw
from pdereg.results.posterior import Posterior
from pdereg.results.prediction import read_rows
from pdereg.results.result import Result
from pdereg.results.summary import overview, summarise
from pdereg.results.validation import CrossValidation
from pdereg.stats.inference.hypotheses import BetaTest
from pdereg.term_effect import TermEffect


class Fit(FitFigures):
    """What `Model.fit` returns. Its figures, such as `edf` and `beta`, are those of `FitFigures`.

    Under MPI, call every method on all ranks. So too the first use of the figures that are computed only
    when needed: `edf`, `gcv`, `sigma2`, `dispersion`, `gcv_curve`, `beta_covariance`, `loglik`, `aic` and
    `deviance_explained`.

    Methods take rows as `Model.fit` does. After `Model.fit_table`, `points` may be a table, which then also
    gives the arguments that are left out.
    """

    _result: Result

    def field(self, points: Any, times: Any = None, *, distributed: bool = False) -> Floats:
        """f alone (n,), on the link scale, at points or over `Regions`. NaN outside, with a warning."""
        inputs = read_rows(self._result, points, None, whole=False, times=times, distributed=distributed)
        return prediction.field_at(self._result, inputs)

    def predict(
        self,
        points: Any,
        covariates: Any = None,
        *,
        offset: Any = None,
        trials: Any = None,
        times: Any = None,
        distributed: bool = False,
    ) -> Floats:
        """The mean response (n,). For the binomial it is a probability, or with `trials` a count."""
        arguments = {"offset": offset, "trials": trials, "times": times, "distributed": distributed}
        inputs = read_rows(self._result, points, covariates, whole=True, **arguments)
        return prediction.mean_at(self._result, inputs)

    def at(self, time: Any) -> Field:
        """f at one time: call it on points, or take its function `.f`. Its pictures and files show the prediction."""
        return FieldOfFit.of(self._result).at(time)

    def curve(self, point: Any, times: Any) -> Floats:
        """f at one place, at each of `times`."""
        return prediction.history_at(self._result, point, times)

    def effect(
        self, name: str, *, level: float = 0.95, draws: int | None = None, seed: int = 0
    ) -> TermEffect:
        """One penalised term, with its figures and its intervals at `level`. Call it, or plot it.

        Args:
            name: As in the summary, such as "s(depth)", "(1|year)" or "field 2", or just the term's variable.
                "field" is the sum of the fields.
            draws, seed: As for `standard_error`.
        """
        return TermEffect(self._result, name, level, draws, seed)

    def test(
        self,
        method: str | None = None,
        *,
        null: Any = 0.0,
        which: Any = None,
        contrasts: Any = None,
        level: float = 0.95,
        flips: int = 999,
        seed: int = 0,
        partial: bool = False,
        undersmooth: float = 1.0,
    ) -> BetaTest:
        """Test β = `null`, for each coefficient and jointly, and give confidence intervals.

        Args:
            method: By default the summary's, "robust", which allows for the smoothing bias, uneven noise, groups and
                few levels. Else "wald", "bayesian" or "sandwich"; or for the gaussian family "speckman",
                "sign-flip" or "eigen-sign-flip".
            null: One value for all, or one for each coefficient or contrast that is tested.
            which: The names or positions of the coefficients to test; by default all.
            contrasts: A (k, q) matrix C, to test Cβ in their place. Not for the flip tests.
            flips, seed: How many random sign flips, and which.
            partial: For the flip tests: take the smooth part out of the covariate too, which damps the
                smoothing bias in the score.
            undersmooth: Test in a new fit whose λ is smaller by this factor: less bias, and less power.
        """
        options = {"null": null, "which": which, "contrasts": contrasts, "level": level}
        options |= {"flips": flips, "seed": seed, "partial": partial, "undersmooth": undersmooth}
        agreed(self.domain.comm, method=method, **options)
        return beta_test(self._result, self._result.usual_test if method is None else method, **options)

    def standard_error(
        self,
        points: Any,
        covariates: Any = None,
        *,
        times: Any = None,
        variance: str = "bayesian",
        draws: int | None = None,
        seed: int = 0,
        distributed: bool = False,
        unconditional: bool | None = None,
    ) -> Floats:
        """The standard error (n,) of f with any intercept, or of xᵀβ + f if `covariates` are given, on the link scale.

        `variance` is "bayesian", which allows for the smoothing bias, or "sampling", which does not. It is exact
        unless the model is too large. Then, or if `draws` is given, it has the relative error 1/√(2·draws).
        With a log link, that of an integral region is for the logarithm of its total. `unconditional` adds the
        uncertainty of λ and of the unknown terms; it is the default for the Bayesian variance.
        """
        result = self._result
        agreed(self.domain.comm, variance=variance, draws=draws, seed=seed, unconditional=unconditional)
        inputs = read_rows(result, points, covariates, whole=False, times=times, distributed=distributed)
        sampler = prediction.response_sampler(result, inputs)
        whole = inputs.covariates is not None
        posterior = Posterior.of(result, variance, unconditional)
        errors = posterior.standard_errors(inputs, sampler, whole=whole, draws=draws, seed=seed)
        return inputs.sharing.give(errors)

    def covariance(
        self,
        points: Any,
        covariates: Any = None,
        *,
        times: Any = None,
        variance: str = "bayesian",
        unconditional: bool | None = None,
    ) -> Floats:
        """The (n, n) covariance of what `standard_error` describes. It costs a solve for each point."""
        agreed(self.domain.comm, variance=variance, unconditional=unconditional)
        inputs = read_rows(self._result, points, covariates, whole=False, times=times, distributed=False)
        return Posterior.of(self._result, variance, unconditional).covariance(inputs)

    def interval(
        self,
        points: Any,
        covariates: Any = None,
        *,
        kind: str = "confidence",
        level: float = 0.95,
        offset: Any = None,
        trials: Any = None,
        weights: Any = None,
        times: Any = None,
        variance: str = "bayesian",
        draws: int | None = None,
        seed: int = 0,
        distributed: bool = False,
        unconditional: bool | None = None,
    ) -> Floats:
        """Pointwise intervals (n, 2). The other arguments are those of `predict` and `standard_error`.

        `kind` is "confidence" for the mean response, "prediction" for a new observation with the given
        `weights`, or "field" for f alone on the link scale.
        """
        agreed(self.domain.comm, kind=kind, level=level, draws=draws, seed=seed)
        agreed(self.domain.comm, variance=variance, unconditional=unconditional)
        one_of("kind", kind, ("confidence", "prediction", "field"))
        checked_level(level)
        arguments = {"offset": offset, "trials": trials, "times": times, "distributed": distributed}
        if kind == "prediction":
            arguments["weights"] = weights
        inputs = read_rows(self._result, points, covariates, whole=kind != "field", **arguments)
        posterior = Posterior.of(self._result, variance, unconditional)
        return intervals.interval(posterior, inputs, kind=kind, level=level, draws=draws, seed=seed)

    def draws(
        self,
        count: int = 100,
        *,
        seed: int = 0,
        variance: str = "bayesian",
        unconditional: bool | None = None,
    ) -> Draws:
        """Random maps around the estimate, at one solve each. They do not depend on the number of ranks."""
        agreed(self.domain.comm, count=count, seed=seed, variance=variance, unconditional=unconditional)
        return Draws(draw(Posterior.of(self._result, variance, unconditional), count, seed))

    def loo(self) -> Floats:
        """Leave-one-out residuals (n,) at the fitted λ and parameters, without refitting.

        A GLM's are one Newton step from the fit. Where edf is stochastic, so are the leverages used here.
        """
        return validation.leave_one_out(self._result.estimation("leave rows out"))

    def cross_validate(
        self, folds: int = 10, *, groups: Any = None, seed: int = 0, reselect: bool = False
    ) -> CrossValidation:
        """Predict each fold from the others; rows with the same label in `groups` (n,) share a fold.

        By default they are the fit's own. `groups="blocks"` makes spatial blocks, which with 5 folds are those of
        `lam="cv"`. A row whose level no other fold has is NaN.
        λ and the unknown terms keep their fitted values, unless `reselect` chooses them anew in every fold.
        """
        agreed(self.domain.comm, folds=folds, seed=seed, reselect=reselect)
        estimation = self._result.estimation("cross-validate")
        with progress.showing(self.domain.comm, "Cross-validating"):
            return validation.cross_validate(estimation, folds, groups, seed, reselect)

    def check(self, plot: Any = None) -> Checks:
        """Every check of the fit with its figure, whether it warned or not. Print the result for a table.

        `plot` is a path at which to draw the residuals' variogram, as `plot(kind="variogram")` does.
        """
        checks = checks_of(self._result)
        if self.domain.comm.bcast(plot is not None):
            self.plot(plot, kind="variogram")
        return checks

    def summary(self) -> str:
        """The model, its figures, its terms, what was estimated and a table of β, as text."""
        return summarise(self._result)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file for `pdereg.load`. A failure leaves any earlier file whole. Collective."""
        save(self._result, path)

    def plot(self, path: Any = None, *, kind: str = "field", **options: Any) -> Any:
        """Draw the fit, and save the picture to `path` if that is given. Collective.

        Args:
            kind: "field" or "prediction" for the map, in the response's units unless `scale="link"`;
                "standard_error", "residuals", "variogram", "gcv" or "mesh".
            options: `title`, `label`, `cmap`, `limits`, `ax`, `times`, `scale`, `data`, `physics`, `view`,
                `through`, `levels`, `camera`, `covariates`, `draws` and `seed`; docs/pictures.md describes them.

        Returns:
            A matplotlib Figure on rank 0, and None on the other ranks.
        """
        from pdereg.plotting.pictures import plot_fit

        return plot_fit(self._result, path, kind, options)

    def grid(
        self,
        resolution: Any = None,
        *,
        like: Any = None,
        covariates: Any = None,
        times: Any = None,
        depths: Any = None,
        crs: Any = None,
        kind: str = "confidence",
        level: float | None = 0.95,
        draws: int | None = None,
        seed: int = 0,
    ) -> Any:
        """An xarray Dataset of `prediction`, `standard_error`, `lower` and `upper`, on the scale of the response.

        Its values are those at the centres of the cells, with offset 0. They are NaN outside the domain, and where
        a covariate has no data. The dimensions are time, depth, y and x, as far as the fit has them.

        Args:
            resolution: The side of the square cells in the unit of the CRS, or one length for each axis.
            like: A raster whose cells and CRS to take, in place of a `resolution`.
            covariates: A dict of rasters and constants. The rasters that were fitted need not be given again.
                The others are held at their means over the fitted rows, which the attribute `comment` says.
            times, depths: The values along those axes. By default the knots, and cubes.
            crs: That of the grid, if it is not to be the domain's.
            kind, level, draws, seed: As for `interval`. With `level=None` there is only the prediction.
        """
        from pdereg.io.export.rasters import GridOptions, estimates_for, on_grid

        lattice = {"resolution": resolution, "like": like, "times": times, "depths": depths, "crs": crs}
        options = GridOptions(**lattice, kind=kind, level=level, draws=draws, seed=seed)
        return on_grid(estimates_for(self._result, options).on_map(covariates), options)

    def write(self, path: Any, *, times: Any = None, grid: Any = None, **options: Any) -> None:
        """Write the fit in the format that the suffix names. Collective.

        - .tif and .nc have what the method `grid` gives, and take its `options`.
        - .gpkg has the same figures for the regions or the points that were fitted.
        - .csv, .tsv and .parquet have the grid points inside the domain (a surface's nodes), f and the `prediction`.
          They also take a raster's cells, from the `resolution`, `like`, `depths` and `crs` of the method `grid`.
        - .xdmf, .pvd, .vtu and .bp have the `prediction`, f, g and each further field, for ParaView.

        All but .gpkg take `covariates`, as `grid` does.

        Args:
            times: The times to write; by default the knots or steps.
            grid: The number of points along the longest side, or along each. A table has 200, and 50 in 3D.
        """
        from pdereg.io.export.writing import write_fit

        write_fit(self._result, path, {"times": times, "grid": grid, **options})

    def _repr_html_(self) -> str:
        return overview(self._result)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, packed_result(self._result)

    def __copy__(self) -> "Fit":
        return Fit(self._result)

    def __deepcopy__(self, _: Any) -> "Fit":
        return Fit(self._result)

    def __repr__(self) -> str:
        return f"<Fit: {self.family}, {self.n:,} rows, λ = {self.lam}>"


def result_of(fit: Fit) -> Result:
    """For the package's own use: it is not part of the interface."""
    return fit._result


def _unpickled(packed: Any, encoding: Any, rasters: Any) -> Fit:
    return Fit(unpacked_result(packed, encoding, rasters, Domain))
