"""From a saved file to a fit. Rank 0 reads and checks all of it before any rank builds on it."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from pdereg.base.errors import InputError, one_of
from pdereg.base.parallel import on_root
from pdereg.base.rows import Rows
from pdereg.domain import Domain
from pdereg.estimation.field_values import Field
from pdereg.fit import Candidate, Data, Fit, Record
from pdereg.geometry.basis import Basis
from pdereg.geometry.checks import checked_tag_names
from pdereg.geometry.distribution import scatter_mesh
from pdereg.geometry.region_integrals import CellTags
from pdereg.geometry.regions import Regions
from pdereg.geometry.simplices import MeshArrays
from pdereg.inputs.covariates import Columns, Encoder
from pdereg.io.saved.archive import ROW_FIGURES, read_archive
from pdereg.io.saved.dof_order import dof_order
from pdereg.physics.clock import Clock
from pdereg.physics.pde import PDE, TERMS, Unknown
from pdereg.physics.time import TimeBasis
from pdereg.stats.families import make_family
from pdereg.stats.search.lam import Curve

_DAMAGED = "it is damaged or cut short ({}). Copy it again, or save the fit again."


@dataclass(frozen=True, eq=False)
class _Contents:
    """What a file holds: the `shared` part goes to every rank, and the rest is spread over them."""

    mesh: MeshArrays
    field: dict[str, Any]
    rows: dict[str, Any]
    shared: dict[str, Any]


def load(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Fit:
    """The fit that `Fit.save` wrote, on any number of ranks. Only rank 0 opens the file. Collective.

    It predicts, summarises, draws and saves as before. It has no solver, so it cannot give intervals,
    standard errors, draws, cross-validation, or any test but Wald's. Nothing in the file is run as code.
    """
    contents = on_root(comm, lambda: _read(path))
    shared = comm.bcast(contents and contents.shared)
    mesh = None if contents is None else contents.mesh
    domain = Domain(*scatter_mesh(comm, mesh), tag_names=shared["tag_names"])
    basis = Basis(domain, shared["degree"])
    if basis.dofs.count != shared["dofs"]:
        raise InputError(f"Cannot load {path}: {_DAMAGED.format('the field does not match the mesh')}")
    order = dof_order(basis)
    position = None if order is None else np.argsort(order)
    f, g, unseen = (
        basis.dofs.scatter(None if contents is None else contents.field[name][position])
        for name in ("f", "g", "unseen")
    )
    rows = Rows.evenly(comm, len(shared["record"].fitted))
    where, y = (rows.scatter(None if contents is None else contents.rows[name]) for name in ("where", "y"))
    time = shared["time"]
    times = (
        None if time.kind == "none" else rows.scatter(None if contents is None else contents.rows["times"])
    )
    encoder, layout = _encoding(shared)
    fit = Fit(
        Field(basis, time, f, unseen),
        Field(basis, time, g, unseen),
        shared["family"],
        encoder,
        shared["beta"],
        shared["record"],
        Data(where, times, y, distributed=False),
        has_intercept=shared["has_intercept"],
        has_offset=shared["has_offset"],
        pde=shared["pde"],
    )
    fit._layout = layout
    vars(fit).update(shared["cached"])
    return fit


def _read(path: Any) -> _Contents:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, but is a {type(path).__name__}.")
    try:
        return _checked(read_archive(path))
    except InputError as error:
        raise InputError(f"Cannot load {path}: {error}") from None
    except ImportError:
        raise
    except Exception as error:  # zip, zlib, JSON, numpy and shapely each have their own
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"Cannot load {path}: {_DAMAGED.format(reason)}") from None


def _checked(document: dict[str, Any]) -> _Contents:
    mesh, time = _mesh(document["mesh"]), _time(document["time"])
    field, rows, figures = document["field"], document["rows"], document["figures"]
    dofs, count = len(field["unseen"]), len(rows["y"])
    _array(field, "unseen", "b", dofs)
    for name in ("f", "g"):
        _array(field, name, "f", dofs, time.size)
    for name in ("y", *ROW_FIGURES):
        _array(rows, name, "f", count)
    if time.kind != "none":
        _array(rows, "times", "f", count, *[2] * (np.ndim(rows["times"]) - 1))
    if isinstance(rows["where"], dict):
        rows["where"] = _regions(rows["where"], count)
    else:
        _array(rows, "where", "f", count, mesh.nodes.shape[1])

    width = len(_encoding(document)[0].names) + bool(document["has_intercept"])
    cached = {
        "edf": float(figures["edf"]),
        "sigma2": float(figures["sigma2"]),
        "beta_covariance": _array(figures, "beta_covariance", "f", width, width),
    }
    if figures["gcv_curve"] is not None:
        cached["gcv_curve"] = Curve(*(figures["gcv_curve"][name] for name in Curve._fields))
    family = document["family"]
    shared = {
        name: document[name] for name in ("columns", "formula", "layout", "has_intercept", "has_offset")
    }
    shared |= {
        "tag_names": mesh.tag_names,
        "degree": one_of("its degree", field["degree"], (1, 2)),
        "dofs": dofs,
        "time": time,
        "family": make_family(family["name"], family["link"], float(family["alpha"])),
        "beta": _array(document, "beta", "f", width),
        "record": _record(figures, rows),
        "pde": document["pde"] and _pde(document["pde"]),
        "cached": cached,
    }
    return _Contents(mesh, field, rows, shared)


def _array(entries: dict[str, Any], name: str, kinds: str, *shape: int) -> Any:
    array = entries[name]
    if not isinstance(array, np.ndarray) or array.dtype.kind not in kinds or array.shape != shape:
        raise ValueError(f"{name} has the wrong type or shape")
    return array


def _mesh(saved: dict[str, Any]) -> MeshArrays:
    """The mesh as it was. `Domain.from_arrays` would tidy it, and turn a level surface into a plane."""
    (count, dim), (cells, corners) = saved["nodes"].shape, saved["cells"].shape
    mesh = MeshArrays(
        _array(saved, "nodes", "f", count, dim).astype(np.float64),
        _array(saved, "cells", "iu", cells, corners).astype(np.int64),
        tag_names=checked_tag_names(saved["tag_names"]),
    )
    if (dim, corners) not in ((2, 3), (3, 3), (3, 4)) or not cells or not np.isfinite(mesh.nodes).all():
        raise ValueError("the mesh is not of triangles or tetrahedra")
    if saved["cell_tags"] is not None:
        mesh.cell_tags = _array(saved, "cell_tags", "i", cells)
    if saved["facets"] is not None:
        mesh.facets = _array(saved, "facets", "iu", len(saved["facets"]), corners - 1)
        mesh.facet_tags = _array(saved, "facet_tags", "i", len(saved["facets"]))
    for simplices in (mesh.cells, mesh.facets):
        if simplices is not None and ((simplices < 0) | (simplices >= count)).any():
            raise ValueError("the mesh refers to nodes that it lacks")
    return mesh


def _time(saved: dict[str, Any]) -> TimeBasis:
    kind = one_of("its kind of time", saved["kind"], ("none", "integral", "coefficient", "parabolic"))
    knots = _array(saved, "knots", "f", len(saved["knots"]))
    return TimeBasis(kind, knots, bool(saved["periodic"]), Clock(bool(saved["dated"])))


def _regions(saved: dict[str, Any], count: int) -> Regions:
    import shapely

    def shape(entry: dict[str, Any]) -> Any:
        if "tags" in entry:
            return CellTags(tuple(entry["tags"]))
        return entry["cells"] if "cells" in entry else shapely.from_wkb(entry["wkb"])

    if len(saved["shapes"]) != count:
        raise ValueError("the regions do not match the rows")
    return Regions([shape(entry) for entry in saved["shapes"]], saved["kind"], saved["names"])


def _encoding(saved: dict[str, Any]) -> tuple[Encoder, Any]:
    """The encoder, and the layout of a table or None."""
    if saved["formula"] is None:
        return Columns([str(name) for name in saved["columns"]["names"]], saved["columns"]["named"]), None
    from pdereg.formulas.formula import Formula
    from pdereg.formulas.roles import Roles

    return Formula.restore(saved["formula"]), Roles.restore(saved["layout"])


def _record(figures: dict[str, Any], rows: dict[str, Any]) -> Record:
    lam = figures["lam"]
    return Record(
        n=int(figures["n"]),
        lam=(float(lam[0]), float(lam[1])) if isinstance(lam, list) else float(lam),
        criterion=str(figures["criterion"]),
        deviance=float(figures["deviance"]),
        parameters=dict(figures["parameters"]),
        path=[Candidate(*(step[name] for name in Candidate._fields)) for step in figures["path"]],
        solver=str(figures["solver"]),
        iterations=int(figures["iterations"]),
        probes=int(figures["probes"]),
        coordinates=[str(name) for name in figures.get("coordinates") or ()] or None,
        **{name: rows[name] for name in ROW_FIGURES},
    )


def _pde(saved: dict[str, Any]) -> PDE:
    terms = {name: term for name in TERMS if (term := saved[name]) is not None}
    return PDE(**{name: Unknown(x["value"]) if x["unknown"] else x["value"] for name, x in terms.items()})
