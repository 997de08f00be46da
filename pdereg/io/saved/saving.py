"""From a fit to the document of a saved file. docs/saved-fits.md describes its entries."""

import os
from numbers import Real
from typing import Any

import numpy as np

from pdereg import __version__
from pdereg.base.errors import InputError
from pdereg.base.parallel import on_root
from pdereg.fit import Fit
from pdereg.geometry.region_integrals import CellTags
from pdereg.geometry.regions import Regions, shapes_of
from pdereg.inputs.covariates import Columns
from pdereg.io.saved.archive import ROW_FIGURES, write_archive
from pdereg.io.saved.dof_order import dof_order
from pdereg.physics.pde import TERMS, Unknown


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """See `Fit.save`. Rank 0 gathers the mesh, the field and the rows, and writes them. Collective."""
    comm, field, data = fit.domain.comm, fit._field, fit._data
    description = on_root(comm, lambda: _description(fit, path))
    figures = _figures(fit)
    mesh, order = fit.domain.to_arrays(), dof_order(field.basis)
    fields = {"f": field.coefficients, "g": fit._misfit.coefficients, "unseen": field.unseen}
    rows = {"where": data.where, "times": data.times, "y": data.y}
    results = {name: getattr(fit._record, name) for name in ROW_FIGURES}
    shares = comm.gather(fields | rows | (results if data.distributed else {}))

    def write() -> None:
        assert shares is not None and description is not None

        def whole(name: str) -> Any:
            return _joined([share[name] for share in shares]) if name in shares[0] else results[name]

        document = {
            "mesh": mesh,
            "field": {"degree": field.basis.degree} | {name: whole(name)[order] for name in fields},
            "rows": {name: whole(name) for name in (*rows, *results)},
            "figures": figures,
        }
        write_archive(path, description | document)

    on_root(comm, write)


def _description(fit: Fit, path: Any) -> dict[str, Any]:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, but is a {type(path).__name__}.")
    time, encoder, family = fit._field.time, fit._encoder, fit._family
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
        "layout": fit._layout and fit._layout.describe(),
        "beta": fit.beta,
        "has_intercept": fit._has_intercept,
        "has_offset": fit._has_offset,
        "pde": fit._pde and {name: _term(getattr(fit._pde, name)) for name in TERMS},
    }


def _figures(fit: Fit) -> dict[str, Any]:
    """Collective, since a loaded fit has no solver with which to compute the lazy ones."""
    curve = vars(fit).get("gcv_curve") or (fit._estimation and fit._estimation.tuned.curve)
    known = {name: value for name, value in vars(fit._record).items() if name not in ROW_FIGURES}
    return known | {
        "path": [step._asdict() for step in fit.path],
        "edf": fit.edf,
        "sigma2": fit.sigma2,
        "beta_covariance": fit.beta_covariance if fit.names else np.zeros((0, 0)),
        "gcv_curve": curve and curve._asdict(),
    }


def _term(term: Any) -> dict[str, Any] | None:
    """A term of the PDE, or None if it is given by code."""
    if isinstance(term, Unknown):
        if term.times is None:
            return {"unknown": True, "value": None}
        shape = _term(term.times)
        return shape and shape | {"unknown": True}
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
