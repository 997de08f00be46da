"""pdereg as an estimator of scikit-learn, which must be installed."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
from mpi4py import MPI
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from pdereg.automatic.autofit import autofit
from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError, warn
from pdereg.base.systems import Places
from pdereg.domain import Domain
from pdereg.fit import Fit, result_of
from pdereg.geometry.meshed import term_dim
from pdereg.inputs.reading import read_inputs
from pdereg.inputs.sites import find_sites
from pdereg.model import Model
from pdereg.physics.pde import PDE
from pdereg.results.posterior import Posterior
from pdereg.results.prediction import linear_predictor

__all__ = ["Regressor"]


class Regressor(RegressorMixin, BaseEstimator):
    """A field over some columns of X, plus a linear term in each of the others.

    A point outside the domain counts as the nearest one inside, so that every fold gets a prediction.

    Args:
        domain: By default `Domain.around` each fit's own points, in each process on its own.
        pde: As for `Model`; by default the Laplacian. "auto" has `autofit` choose it, with λ and any default mesh.
        coords: The positions or the names of the two or three columns of coordinates. By default the first ones.
        lam: As for `Model.fit`.
        h, margin, crs: For the default domain.
        degree, family, link, solver: As for `Model`.

    Attributes:
        fit_: The `Fit`.
        coef_: For each column of X. It is NaN for a coordinate, and 0 for one that repeats the others.
    """

    def __init__(
        self,
        domain: Domain | None = None,
        pde: Any = None,
        *,
        coords: Sequence[int | str] | None = None,
        lam: Any = "auto",
        h: Any = None,
        margin: Any = None,
        crs: Any = None,
        degree: int = 1,
        family: str = "gaussian",
        link: str | None = None,
        solver: str = "auto",
    ) -> None:
        self.domain = domain
        self.pde = pde
        self.coords = coords
        self.lam = lam
        self.h = h
        self.margin = margin
        self.crs = crs
        self.degree = degree
        self.family = family
        self.link = link
        self.solver = solver

    def fit(self, X: Any, y: Any, weights: Any = None) -> Self:
        """`weights` (n,) are precisions, and not the counts of repeated rows that `sample_weight` stands for."""
        X, y = validate_data(
            self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=3, ensure_min_features=2
        )
        self._coords = self._coordinate_columns()
        others = [column for column in range(X.shape[1]) if column not in self._coords]
        self._covariates = [others[index] for index in _independent(X[:, others])]
        if dropped := [self._name(column) for column in others if column not in self._covariates]:
            warn(f"The columns {dropped} repeat a constant or earlier columns, so they were left out.")
        self.fit_ = self._fitted(X, y, weights)
        result = result_of(self.fit_)
        slopes = dict(zip(self._covariates, result.beta[result.has_intercept :], strict=True))
        self.coef_ = np.array(
            [np.nan if one in self._coords else slopes.get(one, 0.0) for one in range(X.shape[1])]
        )
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean response (n,), and with `return_std` its standard error on the link scale."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        result = result_of(self.fit_)
        field = result.field
        covariates = self._columns(X, self._covariates) or None
        inputs = read_inputs(
            field.basis,
            self._places(X),
            distributed=False,
            clock=field.time.clock,
            encoder=result.encoder,
            covariates=covariates,
        )
        sampler = field.sampler_at(find_sites(field.basis, inputs.rows, inputs.where, snap=True))
        mean = inputs.sharing.give(result.family.mean(linear_predictor(result, inputs, sampler)))
        if not return_std:
            return mean
        errors = Posterior(result).standard_errors(inputs, sampler, whole=True)
        return mean, inputs.sharing.give(errors)

    def _fitted(self, X: Floats, y: Floats, weights: Any) -> Fit:
        of_model: dict[str, Any] = {
            name: getattr(self, name) for name in ("degree", "family", "link", "solver")
        }
        covariates = self._columns(X, self._covariates)
        is_auto = isinstance(self.pde, str) and self.pde == "auto"
        domain = self.domain
        if domain is None and not (is_auto and self.h is None and self.margin is None):
            domain = Domain.around(self._places(X), self.margin, self.h, crs=self.crs, comm=MPI.COMM_SELF)
        if not is_auto and domain is not None:
            model = Model(domain, PDE() if self.pde is None else self.pde, **of_model)
            return model.fit(
                self._places(X),
                y,
                covariates or None,
                lam=self.lam,
                weights=weights,
                intercept=True,
                outside="snap",
            )
        coordinates = self._columns(X, self._coords)
        response = "_" + max(self._columns(X, range(X.shape[1])), key=len)
        formula = f"`{response}` ~ " + " + ".join(["1", *(f"`{name}`" for name in covariates)])
        of_model |= {"crs": self.crs, "comm": MPI.COMM_SELF} if domain is None else {"domain": domain}
        table = {**coordinates, **covariates, response: y}
        return autofit(table, formula, list(coordinates), weights=weights, outside="snap", **of_model)

    def _coordinate_columns(self) -> list[int]:
        count = self.n_features_in_
        names = list(getattr(self, "feature_names_in_", ()))
        dim = 2 if self.domain is None else term_dim(self.domain)
        wanted: Any = range(dim) if self.coords is None else self.coords
        columns = [names.index(one) if one in names else one for one in wanted]
        are_known = all(isinstance(one, Integral) and 0 <= int(one) < count for one in columns)
        if not (are_known and len(set(columns)) == len(columns) in (2, 3)):
            raise InputError(
                f"coords must be two or three of the {count} columns of X, but is {list(wanted)}."
            )
        return [int(column) for column in columns]

    def _name(self, column: int) -> str:
        return str(self.feature_names_in_[column]) if hasattr(self, "feature_names_in_") else f"x{column}"

    def _columns(self, X: Floats, columns: Sequence[int]) -> dict[str, Floats]:
        return {self._name(column): X[:, column] for column in columns}

    def _places(self, X: Floats) -> Places:
        return Places.named(X[:, self._coords], [self._name(column) for column in self._coords])


def _independent(columns: Floats) -> list[int]:
    """The first columns that are not combinations of a constant and earlier ones, and leave rows for the field."""
    count = len(columns)
    basis = np.full((count, 1), count**-0.5)
    kept: list[int] = []
    for index, column in enumerate(columns.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        least = max(1e-6 * np.linalg.norm(column - column.mean()), 1e-10 * np.linalg.norm(column))
        if np.linalg.norm(rest) > least and len(kept) < count - 3:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            kept.append(index)
    return kept
