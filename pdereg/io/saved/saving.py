"""From a fit to the document of a saved file. docs/file-format.md describes its entries."""

import os
from typing import Any

import numpy as np

from pdereg.base.parallel import collected, on_root
from pdereg.base.version import __version__
from pdereg.inputs.covariates import Columns
from pdereg.io.saved.archive import PDE_ENTRIES, ROW_FIGURES, write_archive
from pdereg.io.saved.means import describe_typical
from pdereg.io.saved.orders import SavedOrder
from pdereg.io.saved.parameters import describe_parameter
from pdereg.io.saved.places import describe_crs, describe_mesh, joined_rows
from pdereg.io.saved.problem import describe_problem
from pdereg.io.saved.terms import describe_terms
from pdereg.physics.pde import Unknown, as_constant
from pdereg.results.result import Result

_FIGURES = (
    "n",
    "copies",
    "lam",
    "criterion",
    "reason",
    "chosen",
    "deviance",
    "solver",
    "iterations",
    "probes",
    "coordinates",
    "response",
    "inflation",
    "design_effect",
    "edf",
    "sigma2",
)


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """See `Fit.save`. Collective."""
    document = whole_document(result)
    on_root(result.domain.comm, lambda: write_archive(path, document))


def whole_document(result: Result) -> dict[str, Any]:
    """On rank 0. Collective."""

    def describe_code() -> dict[str, Any]:
        encoder = result.encoder
        return {
            "columns": vars(encoder) if isinstance(encoder, Columns) else None,
            "formula": None if isinstance(encoder, Columns) else encoder.describe(),  # type: ignore[attr-defined]
            "layout": None if result.roles is None else result.roles.describe(),
        }

    code = on_root(result.domain.comm, describe_code) or {}
    return document_of(result) | code


def document_of(result: Result) -> dict[str, Any]:
    """All but how the fit reads new rows. Rank 0 gathers the mesh, the field and the rows. Collective."""
    field = result.field
    order = SavedOrder.of_dofs(field.basis)
    rows = {"where": result.where, "times": result.times, "y": result.y}
    aligned = {name: getattr(result, name) for name in ROW_FIGURES}
    shares = collected(result.domain.comm, rows | (aligned if result.distributed else {})) or [{}]
    return _description(result) | {
        "figures": _figures(result),
        "mesh": describe_mesh(result.domain),
        "field": {
            "degree": field.basis.degree,
            "f": order.gathered(field.coefficients),
            "g": order.gathered(result.misfit.coefficients),
            "unseen": order.gathered(field.unseen),
            "unresolved": order.gathered(result.source.unresolved),
        },
        "terms": describe_terms(result, order.gathered),
        "rows": aligned | {name: joined_rows([share[name] for share in shares]) for name in shares[0]},
        "problem": describe_problem(result),
    }


def _description(result: Result) -> dict[str, Any]:
    time = result.field.time
    geography = result.field.basis.geography
    family = result.family
    return {
        "written_by": f"pdereg {__version__}",
        "family": {"name": family.name, **vars(family)},
        "time": {
            "kind": time.kind,
            "knots": time.knots,
            "periodic": time.periodic,
            **vars(time.clock),
        },
        "geography": {"crs": describe_crs(geography.crs), "names": geography.names},
        "beta": result.beta,
        "typical": describe_typical(result.typical),
        "has_intercept": result.has_intercept,
        "has_offset": result.has_offset,
        "integrates_exp": result.integrates_exp,
        "pde": None
        if result.pde is None
        else {name: _term(getattr(result.pde, name)) for name in PDE_ENTRIES},
    }


def _figures(result: Result) -> dict[str, Any]:
    """Collective. The lazy ones are computed now, so that a loaded fit has them without a solve."""
    curve = result.source.known_curve
    likelihood = result.source.likelihood
    return {name: getattr(result, name) for name in _FIGURES} | {
        "parameters": {name: describe_parameter(value) for name, value in result.parameters.items()},
        "estimated": result.source.estimated,
        "bayesian_covariance": result.source.bayesian_covariance,
        "error_parts": None if result.source.error_parts is None else result.source.error_parts._asdict(),
        "path": [step._asdict() for step in result.path],
        "findings": [finding._asdict() for finding in result.source.findings],
        "beta_covariance": result.beta_covariance if result.names else np.zeros((0, 0)),
        "gcv_curve": None if curve is None else curve._asdict(),
        "likelihood": None if likelihood is None else likelihood._asdict(),
    }


def _term(term: Any) -> dict[str, Any] | None:
    """A term of the PDE, or None if it is given by code."""
    if isinstance(term, Unknown):
        if term.times is None:
            return {"unknown": True, "value": None}
        shape = _term(term.times)
        return None if shape is None else shape | {"unknown": True}
    return None if (value := as_constant(term)) is None else {"unknown": False, "value": value}
