"""From a fit to the document of a saved file. docs/saved-fits.md describes its entries."""

import os
from numbers import Real
from typing import Any

import numpy as np

from pdereg.base.errors import InputError
from pdereg.base.parallel import on_root
from pdereg.base.version import __version__
from pdereg.geometry.region_integrals import CellTags
from pdereg.geometry.regions import Regions, shapes_of
from pdereg.inputs.covariates import Columns
from pdereg.io.saved.archive import PDE_ENTRIES, ROW_FIGURES, write_archive
from pdereg.io.saved.dof_order import dof_order
from pdereg.io.saved.terms import describe_terms
from pdereg.physics.pde import Unknown
from pdereg.results.result import Result

_FIGURES = (
    "n",
    "lam",
    "criterion",
    "reason",
    "chosen",
    "deviance",
    "parameters",
    "solver",
    "iterations",
    "probes",
    "coordinates",
    "edf",
    "sigma2",
)


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """See `Fit.save`. Rank 0 gathers the mesh, the field and the rows, and writes them. Collective."""
    comm = result.domain.comm
    field = result.field
    description = on_root(comm, lambda: _description(result, path))
    figures = _figures(result)
    mesh = result.domain.to_arrays()
    order = dof_order(field.basis)

    def in_order(at_dofs: Any) -> Any:
        shares = comm.gather(at_dofs)
        return None if shares is None or at_dofs is None else np.concatenate(shares)[order]

    fields = {
        "degree": field.basis.degree,
        "f": in_order(field.coefficients),
        "g": in_order(result.misfit.coefficients),
        "unseen": in_order(field.unseen),
        "unresolved": in_order(result.unresolved),
    }
    terms = describe_terms(result, in_order)
    rows = {"where": result.where, "times": result.times, "y": result.y}
    aligned = {name: getattr(result, name) for name in ROW_FIGURES}
    shares = comm.gather(rows | (aligned if result.distributed else {}))

    def write() -> None:
        assert shares is not None and description is not None

        def whole(name: str) -> Any:
            return _joined([share[name] for share in shares]) if name in shares[0] else aligned[name]

        document = {
            "mesh": mesh,
            "field": fields,
            "terms": terms,
            "rows": {name: whole(name) for name in (*rows, *aligned)},
            "figures": figures,
        }
        write_archive(path, description | document)

    on_root(comm, write)


def _description(result: Result, path: Any) -> dict[str, Any]:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, but is a {type(path).__name__}.")
    time = result.field.time
    encoder = result.encoder
    family = result.family
    return {
        "written_by": f"pdereg {__version__}",
        "family": {"name": family.name, "link": family.link, "alpha": family.alpha},
        "time": {
            "kind": time.kind,
            "knots": time.knots,
            "periodic": time.periodic,
            "dated": time.clock.dated,
        },
        "columns": vars(encoder) if isinstance(encoder, Columns) else None,
        "formula": None if isinstance(encoder, Columns) else encoder.describe(),  # type: ignore[attr-defined]
        "layout": None if result.roles is None else result.roles.describe(),
        "beta": result.beta,
        "has_intercept": result.has_intercept,
        "has_offset": result.has_offset,
        "integrates_exp": result.integrates_exp,
        "pde": None
        if result.pde is None
        else {name: _term(getattr(result.pde, name)) for name in PDE_ENTRIES},
    }


def _figures(result: Result) -> dict[str, Any]:
    """Collective, since a loaded fit has no solver with which to compute the lazy ones."""
    curve = result.source.known_curve
    likelihood = result.source.likelihood
    return {name: getattr(result, name) for name in _FIGURES} | {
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
    if isinstance(term, Real | list | tuple | np.ndarray) or hasattr(term, "to_numpy"):
        return {"unknown": False, "value": np.asarray(term, dtype=float).tolist()}
    return None


def _joined(shares: list[Any]) -> Any:
    if not isinstance(shares[0], Regions):
        return None if shares[0] is None else np.concatenate(shares)
    return {
        "kind": shares[0].kind,
        "names": [name for share in shares for name in share.names],
        "shapes": [_shape(shape) for share in shares for shape in shapes_of(share)],
    }


def _shape(shape: Any) -> dict[str, Any]:
    if isinstance(shape, CellTags):
        return {"tags": shape.tags}
    return {"cells": shape.tolist()} if isinstance(shape, np.ndarray) else {"wkb": shape.wkb_hex}
