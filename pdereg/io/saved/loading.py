"""From a saved file to a fit. Rank 0 reads and checks all of it before any rank builds on it."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from pdereg.base.errors import InputError, one_of
from pdereg.base.parallel import on_root
from pdereg.base.rows import Rows
from pdereg.estimation.field_values import FieldValues
from pdereg.geometry.basis import Basis
from pdereg.geometry.checks import checked_tag_names
from pdereg.geometry.distribution import scatter_mesh
from pdereg.geometry.meshed import MeshedDomain
from pdereg.geometry.region_integrals import CellTags
from pdereg.geometry.regions import Regions
from pdereg.geometry.simplices import MeshArrays
from pdereg.inputs.covariates import Columns, Encoder
from pdereg.io.saved.archive import ROW_FIGURES, read_archive
from pdereg.io.saved.dof_order import dof_order
from pdereg.physics.clock import Clock
from pdereg.physics.pde import PDE, TERMS, Unknown
from pdereg.physics.time_bases import TimeBasis, restored_basis
from pdereg.results.result import Result, StoredFigures
from pdereg.stats.checks.finding import Finding
from pdereg.stats.families import make_family
from pdereg.stats.search.request import Candidate, Curve

_DAMAGED = "it is damaged or cut short ({}). Copy it again, or save the fit again."


@dataclass(frozen=True, eq=False)
class _Contents:
    """What a file holds: the `shared` part goes to every rank, and the rest is spread over them."""

    mesh: MeshArrays
    field: dict[str, Any]
    rows: dict[str, Any]
    shared: dict[str, Any]


def read_result(
    path: str | os.PathLike[str], comm: MPI.Comm, domain_class: type[MeshedDomain] = MeshedDomain
) -> Result:
    """The saved fit, on a domain of the given class. Only rank 0 opens the file. Collective."""
    contents = on_root(comm, lambda: _read(path))
    shared = comm.bcast(None if contents is None else contents.shared)
    mesh = None if contents is None else contents.mesh
    domain = domain_class(*scatter_mesh(comm, mesh), tag_names=shared["tag_names"])
    basis = Basis(domain, shared["degree"])
    if basis.dofs.count != shared["dofs"]:
        raise InputError(f"Cannot load {path}: {_DAMAGED.format('the field does not match the mesh')}")
    order = dof_order(basis)
    position = None if order is None else np.argsort(order)
    rows = Rows.evenly(comm, shared["rows"])

    def at_dofs(name: str) -> Any:
        return basis.dofs.scatter(None if contents is None else contents.field[name][position])

    def at_rows(name: str) -> Any:
        return rows.scatter(None if contents is None else contents.rows[name])

    time = shared["time"]
    unseen = at_dofs("unseen")
    encoder, roles = _encoding(shared)
    return Result(
        field=FieldValues(basis, time, at_dofs("f"), unseen, "f"),
        misfit=FieldValues(basis, time, at_dofs("g"), unseen, "g"),
        terms=[],
        encoder=encoder,
        roles=roles,
        where=at_rows("where"),
        times=None if time.is_steady else at_rows("times"),
        y=at_rows("y"),
        distributed=False,
        **shared["result"],
    )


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
    mesh = _mesh(document["mesh"])
    time = _time(document["time"])
    field = document["field"]
    rows = document["rows"]
    figures = document["figures"]
    dofs = len(field["unseen"])
    count = len(rows["y"])
    _array(field, "unseen", "b", dofs)
    for name in ("f", "g"):
        _array(field, name, "f", dofs, time.size)
    for name in ("y", *ROW_FIGURES):
        _array(rows, name, "f", count)
    if not time.is_steady:
        shape = (count, 2) if np.ndim(rows["times"]) > 1 else (count,)
        _array(rows, "times", "f", *shape)
    if isinstance(rows["where"], dict):
        rows["where"] = _regions(rows["where"], count)
    else:
        _array(rows, "where", "f", count, mesh.nodes.shape[1])

    width = len(_encoding(document)[0].names) + bool(document["has_intercept"])
    family = document["family"]
    shared = {
        "columns": document["columns"],
        "formula": document["formula"],
        "layout": document["layout"],
        "tag_names": mesh.tag_names,
        "degree": one_of("its degree", field["degree"], (1, 2)),
        "dofs": dofs,
        "rows": count,
        "time": time,
        "result": {
            "beta": _array(document, "beta", "f", width),
            "family": make_family(family["name"], family["link"], float(family["alpha"])),
            "pde": _pde(document["pde"]) if document["pde"] else None,
            "has_intercept": bool(document["has_intercept"]),
            "has_offset": bool(document["has_offset"]),
            "integrates_exp": bool(document.get("integrates_exp", False)),
            **{name: rows[name] for name in ROW_FIGURES},
            **_figures(figures, width),
        },
    }
    return _Contents(mesh, field, rows, shared)


def _array(entries: dict[str, Any], name: str, kinds: str, *shape: int) -> Any:
    array = entries[name]
    if not isinstance(array, np.ndarray) or array.dtype.kind not in kinds or array.shape != shape:
        raise ValueError(f"{name} has the wrong type or shape")
    return array


def _mesh(saved: dict[str, Any]) -> MeshArrays:
    """The mesh as it was. `Domain.from_arrays` would tidy it, and turn a level surface into a plane."""
    count, dim = saved["nodes"].shape
    cells, corners = saved["cells"].shape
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
    return restored_basis(kind, knots, bool(saved["periodic"]), Clock(bool(saved["dated"])))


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
    """The encoder, and the roles of a table's columns or None."""
    if saved["formula"] is None:
        return Columns([str(name) for name in saved["columns"]["names"]], saved["columns"]["named"]), None
    from pdereg.formulas.formula import Formula
    from pdereg.formulas.roles import Roles

    return Formula.restore(saved["formula"]), Roles.restore(saved["layout"])


def _figures(saved: dict[str, Any], width: int) -> dict[str, Any]:
    """As arguments of `Result`."""
    lam = saved["lam"]
    curve = saved["gcv_curve"]
    return {
        "n": int(saved["n"]),
        "lam": (float(lam[0]), float(lam[1])) if isinstance(lam, list) else float(lam),
        "criterion": str(saved["criterion"]),
        "reason": str(saved.get("reason", "")),
        "deviance": float(saved["deviance"]),
        "parameters": dict(saved["parameters"]),
        "path": [Candidate(*(step[name] for name in Candidate._fields)) for step in saved["path"]],
        "solver": str(saved["solver"]),
        "iterations": int(saved["iterations"]),
        "probes": int(saved["probes"]),
        "coordinates": [str(name) for name in saved.get("coordinates") or ()] or None,
        "source": StoredFigures(
            edf=float(saved["edf"]),
            sigma2=float(saved["sigma2"]),
            beta_covariance=_array(saved, "beta_covariance", "f", width, width),
            findings=[_finding(one) for one in saved.get("findings", ())],
            known_curve=None if curve is None else Curve(*(curve[name] for name in Curve._fields)),
        ),
    }


def _finding(saved: dict[str, Any]) -> Finding:
    return Finding(str(saved["name"]), float(saved["value"]), str(saved["figures"]), str(saved["warning"]))


def _pde(saved: dict[str, Any]) -> PDE:
    terms = {name: term for name in TERMS if (term := saved[name]) is not None}
    return PDE(**{name: Unknown(x["value"]) if x["unknown"] else x["value"] for name, x in terms.items()})
