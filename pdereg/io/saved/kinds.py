"""Saved results other than a single fit. docs/file-format.md describes their entries. All of it is collective."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from pdereg.base.errors import InputError, one_of
from pdereg.base.parallel import from_root, on_root
from pdereg.geometry.meshed import MeshedDomain
from pdereg.io.saved.archive import read_archive
from pdereg.io.saved.entries import finite_array, reporting_damage, saved_array, saved_count, saved_number
from pdereg.io.saved.loading import restored_result
from pdereg.io.saved.orders import SavedOrder
from pdereg.io.saved.saving import whole_document
from pdereg.models.components import ComponentsEstimate
from pdereg.models.density import DensityEstimate
from pdereg.results.result import Result
from pdereg.stats.families.counts import Events
from pdereg.stats.families.robust import Quantile

type Saved = Result | list[Result] | DensityEstimate | ComponentsEstimate
"""A list holds the fits of several quantiles."""

_KINDS = ("fit", "quantiles", "density", "pca")


def describe_saved(saved: Saved) -> dict[str, Any]:
    """The document, on rank 0."""
    if isinstance(saved, Result):
        return whole_document(saved)
    if isinstance(saved, DensityEstimate):
        covariates = SavedOrder.of_dofs(saved.result.field.basis).gathered(saved.covariates)
        entries = {name: getattr(saved, name) for name in ("count", "total", "cluster_size", "level")}
        return _of_kind("density", [saved.result], entries | {"covariates": covariates})
    if isinstance(saved, ComponentsEstimate):
        loadings = SavedOrder.of_dofs(saved.mean.field.basis).gathered(saved.loadings)
        entries = {"scores": saved.scores, "shares": saved.shares, "observed": saved.observed}
        return _of_kind("pca", [saved.mean], entries | {"loadings": loadings, "lams": np.array(saved.lams)})
    return _of_kind("quantiles", saved, {})


def _of_kind(kind: str, results: Sequence[Result], entries: dict[str, Any]) -> dict[str, Any]:
    fits = [whole_document(result) for result in results]
    meshes = [fit.pop("mesh") for fit in fits]
    return {"kind": kind, "mesh": meshes[0], "fits": fits, **entries}


def read_saved(
    path: str | os.PathLike[str], comm: MPI.Comm, domain_class: type[MeshedDomain] = MeshedDomain
) -> Saved:
    """Whatever the file holds, on a domain of the given class. Only rank 0 opens it."""

    def read() -> dict[str, Any]:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"path must be the name of a file, but is a {type(path).__name__}.")
        return read_archive(path)

    return restored_kind(read, path, comm, domain_class)


def restored_kind(
    read: Callable[[], dict[str, Any]], label: Any, comm: MPI.Comm, domain_class: type[MeshedDomain]
) -> Saved:
    """From the document that rank 0 can `read`, called `label`."""
    document = on_root(comm, reporting_damage(label)(read)) or {}

    def checked[T](work: Callable[[], T]) -> T:
        return from_root(comm, reporting_damage(label)(work))

    kind = checked(lambda: one_of("its kind", document.get("kind", "fit"), _KINDS))
    if kind == "fit":
        return restored_result(lambda: document, label, comm, domain_class)

    def fit(index: int) -> Result:
        shared = ("version", "mesh")
        return restored_result(
            lambda: document["fits"][index] | {name: document[name] for name in shared},
            label,
            comm,
            domain_class,
        )

    first = fit(0)
    if kind == "quantiles":
        results = [first, *map(fit, range(1, checked(lambda: len(document["fits"]))))]
        checked(
            lambda: _require(all(isinstance(one.family, Quantile) for one in results), "a fit is no quantile")
        )
        return results
    name, make, read_figures = _SINGLE[kind]
    figures, width = checked(lambda: read_figures(document, first))
    shape = (first.field.basis.dofs.count, first.field.time.size, width)
    whole = on_root(comm, reporting_damage(label)(lambda: finite_array(document, name, *shape)))
    return make(first, SavedOrder.of_dofs(first.field.basis).scattered(whole), figures)


def _require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def _density_figures(document: dict[str, Any], fit: Result) -> tuple[dict[str, Any], int]:
    total, size, level = (saved_number(document[name]) for name in ("total", "cluster_size", "level"))
    _require(isinstance(fit.family, Events), "the fit is no density")
    _require(np.isfinite([total, size, level]).all() and min(total, size) > 0, "a figure is out of range")
    figures = {
        "count": saved_count(document, "count", 1),
        "total": total,
        "cluster_size": size,
        "level": level,
    }
    return figures, len(fit.encoder.names)


def _component_figures(document: dict[str, Any], fit: Result) -> tuple[dict[str, Any], int]:
    subjects, count = document["scores"].shape
    _require(0 < count < subjects and 0 < saved_number(document["observed"]) <= 1, "a figure is out of range")
    lams = finite_array(document, "lams", count, *np.shape(fit.lam)).tolist()
    figures = {
        "scores": saved_array(document, "scores", "f", subjects, count),
        "shares": finite_array(document, "shares", count),
        "lams": [tuple(lam) if isinstance(lam, list) else lam for lam in lams],
        "observed": saved_number(document["observed"]),
    }
    return figures, count


# For each kind that has one fit: its array at the dofs, how it is put together, and how its other entries are read.
_SINGLE: dict[str, tuple[str, Callable[..., Saved], Callable[..., tuple[dict[str, Any], int]]]] = {
    "density": (
        "covariates",
        lambda fit, array, figures: DensityEstimate(result=fit, covariates=array, **figures),
        _density_figures,
    ),
    "pca": (
        "loadings",
        lambda fit, array, figures: ComponentsEstimate(mean=fit, loadings=array, **figures),
        _component_figures,
    ),
}
