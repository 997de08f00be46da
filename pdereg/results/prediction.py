"""The part of a fit that predicts. It needs no solver, so it is all there in a loaded fit too."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pdereg.base.arrays import Floats, as_points, column_names
from pdereg.base.errors import InputError, warn
from pdereg.base.parallel import from_root, together
from pdereg.base.spelling import option, spelled
from pdereg.estimation.estimate import INTERCEPT, with_intercept
from pdereg.estimation.field_values import Field, Sampler
from pdereg.inputs.covariates import Encoder
from pdereg.inputs.reading import Inputs, read_inputs
from pdereg.stats.families import Binomial, Family

if TYPE_CHECKING:
    from pdereg.formulas.roles import Roles


class Predictor:
    """An estimated field and coefficients. The methods are collective, and take rows as `Model.fit` does.

    After `Model.fit_table`, `points` may be a table, which then also gives the arguments that are left out.

    Attributes:
        beta: (q,) the coefficients, the intercept first if there is one.
        names: One for each coefficient.
        f: The DOLFINx function; with time, a list with one for each knot or step.
    """

    def __init__(
        self,
        field: Field,
        family: Family,
        encoder: Encoder,
        beta: Floats,
        has_intercept: bool,
        has_offset: bool,
    ) -> None:
        self._field, self._family, self._encoder = field, family, encoder
        self._has_intercept, self._has_offset = has_intercept, has_offset
        self.domain, self.family, self.link = field.domain, family.name, family.link
        self.beta, self.names = beta, [INTERCEPT] * has_intercept + encoder.names
        self.f = field.f
        self._layout: Roles | None = None
        self._coordinates: list[str] | None = None

    def field(self, points: Any, times: Any = None, *, distributed: bool = False) -> Floats:
        """f alone (n,), on the link scale, at points or over `Regions`. NaN outside, with a warning."""
        inputs = self._read(points, None, False, times=times, distributed=distributed)
        return inputs.sharing.give(self._field.values(self._field.sampler(inputs)))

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
        inputs = self._read(
            points, covariates, True, times=times, distributed=distributed, offset=offset, trials=trials
        )
        mean = self._family.mean(self._linear(inputs, self._field.sampler(inputs)))
        if listed := inputs.rows.describe(np.isinf(mean)):
            warn(
                f"The linear predictor is not positive in {listed}, so the inverse link gives no finite mean."
            )
        return inputs.sharing.give(mean if inputs.trials is None else mean * inputs.trials)

    def at(self, time: Any) -> Field:
        """The field at one time, as a field in space: call it on points, or take its function `.f`."""
        return self._field.at(time)

    def curve(self, point: Any, times: Any) -> Floats:
        """f at one place, at each of `times`."""
        comm, dim = self.domain.comm, self.domain.dim
        place, count = from_root(comm, lambda: (as_points(point, dim, "point"), np.size(times)))
        if len(place) != 1:
            raise InputError(
                f"point must be one place, but there are {len(place)}. For several, use field()."
            )
        return self._field(np.repeat(place, count, axis=0), times)

    def _read(self, points: Any, covariates: Any, whole: bool, **arguments: Any) -> Inputs:
        """New rows; if they are for the `whole` predictor, they must bring all that the fit had."""
        clock, names = self._field.time.clock, self._encoder.names
        if (
            self._layout is None
            and self._coordinates
            and set(self._coordinates) <= set(column_names(points) or ())
        ):
            points = points[self._coordinates]
        found = arguments | {"where": points, "covariates": covariates}
        if self._layout is not None:
            with together(self.domain.comm):
                if self.domain.comm.rank == 0 or arguments["distributed"]:
                    found = self._layout.unpack(points, covariates, whole, arguments)
        inputs = read_inputs(self.domain, clock=clock, encoder=self._encoder, **found)
        if whole and inputs.rows.count:
            if names and inputs.covariates is None:
                raise InputError(
                    f"The fit has the covariates {names}, so pass them. "
                    f"For f alone, use {spelled('field()', '--field')}."
                )
            if self._has_offset and inputs.offset is None:
                raise InputError(
                    f"The fit has an offset, so pass {option('offset')}. "
                    f"Use {option('offset', 0)} for the rate without it."
                )
        if inputs.trials is not None and not isinstance(self._family, Binomial):
            raise InputError(
                f"{option('trials')} is for the binomial family, but the family is {self.family}."
            )
        return inputs

    def _covariates(self, inputs: Inputs) -> Floats:
        """X (n, q) for this rank's rows, with the intercept."""
        given = (
            np.zeros((inputs.rows.size, len(self._encoder.names)))
            if inputs.covariates is None
            else inputs.covariates
        )
        return with_intercept(given, self._has_intercept)

    def _linear(self, inputs: Inputs, sampler: Sampler) -> Floats:
        """offset + Xβ + Ψf."""
        rest = self._covariates(inputs) @ self.beta + (0.0 if inputs.offset is None else inputs.offset)
        if listed := inputs.rows.describe(np.isnan(rest)):
            warn(f"A covariate or the offset is missing (NaN) in {listed}. Their values are NaN.")
        return self._field.values(sampler) + rest
