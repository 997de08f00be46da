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
from pdereg.io.saved.archive import PDE_ENTRIES, ROW_FIGURES, read_archive
from pdereg.io.saved.dof_order import dof_order
from pdereg.io.saved.entries import saved_array
from pdereg.io.saved.terms import SavedTerm, checked_terms, restored_terms
from pdereg.physics.clock import Clock
from pdereg.physics.pde import PDE, Unknown
from pdereg.physics.time_bases import TimeBasis, restored_basis
from pdereg.results.result import Result, StoredFigures, term_weights
from pdereg.stats.checks.finding import Finding
from pdereg.stats.families import make_family
from pdereg.stats.likelihood import Likelihood
from pdereg.stats.search.request import Candidate, Curve

_DAMAGED = "it is damaged or cut short ({}). Copy it again, or save the fit again."


@dataclass(frozen=True, eq=False)
class _Contents:
    """What a file holds: the `shared` part goes to every rank, and the rest is spread over them."""

    mesh: MeshArrays
    field: dict[str, Any]
    terms: list[dict[str, Any]]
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

    def of_term(index: int, name: str) -> Any:
        return basis.dofs.scatter(None if contents is None else contents.terms[index][name][position])

    def at_rows(name: str) -> Any:
        return rows.scatter(None if contents is None else contents.rows[name])

    time = shared["time"]
    unseen = at_dofs("unseen")
    encoder, roles = _encoding(shared)
    field = FieldValues(basis, time, at_dofs("f"), unseen, "f")
    weights = term_weights(shared["result"]["lam"], time.is_steady)
    return Result(
        field=field,
        misfit=FieldValues(basis, time, at_dofs("g"), unseen, "g"),
        terms=restored_terms(shared["terms"], encoder.effects, weights, field, of_term),
        unresolved=at_dofs("unresolved") if shared["has_unresolved"] else None,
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
        document = read_archive(path)
        return _checked(_upgraded(document) if document["version"] == 1 else document)
    except InputError as error:
        raise InputError(f"Cannot load {path}: {error}") from None
    except ImportError:
        raise
    except Exception as error:  # zip, zlib, JSON, numpy and shapely each have their own
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"Cannot load {path}: {_DAMAGED.format(reason)}") from None


def _upgraded(document: dict[str, Any]) -> dict[str, Any]:
    """A document of version 1, which has one field, with the entries that version 2 added."""
    edf = document["figures"]["edf"] - len(document["beta"])
    document["terms"] = [{"name": "field", "theta": {}, "edf": edf, "sd": None, "range": None}]
    document["field"]["unresolved"] = None
    document["figures"] |= {"chosen": "", "likelihood": None}
    if document["pde"]:
        document["pde"]["tension"] = None
    return document


def _checked(document: dict[str, Any]) -> _Contents:
    mesh = _mesh(document["mesh"])
    time = _time(document["time"])
    field = document["field"]
    rows = document["rows"]
    figures = document["figures"]
    dofs = len(field["unseen"])
    count = len(rows["y"])
    saved_array(field, "unseen", "b", dofs)
    for name in ("f", "g"):
        saved_array(field, name, "f", dofs, time.size)
    if field["unresolved"] is not None:
        saved_array(field, "unresolved", "f", dofs)
    for name in ("y", *ROW_FIGURES):
        saved_array(rows, name, "f", count)
    if not time.is_steady:
        shape = (count, 2) if np.ndim(rows["times"]) > 1 else (count,)
        saved_array(rows, "times", "f", *shape)
    if isinstance(rows["where"], dict):
        rows["where"] = _regions(rows["where"], count)
    else:
        saved_array(rows, "where", "f", count, mesh.nodes.shape[1])

    encoder = _encoding(document)[0]
    width = len(encoder.names) + bool(document["has_intercept"])
    terms = checked_terms(document["terms"], encoder.effects, dofs, time.size, mesh.nodes.shape[1])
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
        "terms": terms,
        "has_unresolved": field["unresolved"] is not None,
        "result": {
            "beta": saved_array(document, "beta", "f", width),
            "family": make_family(family["name"], family["link"], float(family["alpha"])),
            "pde": _pde(document["pde"]) if document["pde"] else None,
            "has_intercept": bool(document["has_intercept"]),
            "has_offset": bool(document["has_offset"]),
            "integrates_exp": bool(document.get("integrates_exp", False)),
            **{name: rows[name] for name in ROW_FIGURES},
            "lam": _lam(figures["lam"], len(terms) + (not time.is_steady)),
            **_figures(figures, width, terms),
        },
    }
    return _Contents(mesh, field, document["terms"], rows, shared)


def _mesh(saved: dict[str, Any]) -> MeshArrays:
    """The mesh as it was. `Domain.from_arrays` would tidy it, and turn a level surface into a plane."""
    count, dim = saved["nodes"].shape
    cells, corners = saved["cells"].shape
    mesh = MeshArrays(
        saved_array(saved, "nodes", "f", count, dim).astype(np.float64),
        saved_array(saved, "cells", "iu", cells, corners).astype(np.int64),
        tag_names=checked_tag_names(saved["tag_names"]),
    )
    if (dim, corners) not in ((2, 3), (3, 3), (3, 4)) or not cells or not np.isfinite(mesh.nodes).all():
        raise ValueError("the mesh is not of triangles or tetrahedra")
    if saved["cell_tags"] is not None:
        mesh.cell_tags = saved_array(saved, "cell_tags", "i", cells)
    if saved["facets"] is not None:
        mesh.facets = saved_array(saved, "facets", "iu", len(saved["facets"]), corners - 1)
        mesh.facet_tags = saved_array(saved, "facet_tags", "i", len(saved["facets"]))
    for simplices in (mesh.cells, mesh.facets):
        if simplices is not None and ((simplices < 0) | (simplices >= count)).any():
            raise ValueError("the mesh refers to nodes that it lacks")
    return mesh


def _time(saved: dict[str, Any]) -> TimeBasis:
    kind = one_of("its kind of time", saved["kind"], ("none", "integral", "coefficient", "parabolic"))
    knots = saved_array(saved, "knots", "f", len(saved["knots"]))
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


def _lam(saved: Any, count: int) -> float | tuple[float, ...]:
    weights = tuple(map(float, saved if isinstance(saved, list) else [saved]))
    if len(weights) != count or not all(0 < weight < np.inf for weight in weights):
        raise ValueError("lam does not hold a positive weight for each term")
    return weights if count > 1 else weights[0]


def _figures(saved: dict[str, Any], width: int, terms: list[SavedTerm]) -> dict[str, Any]:
    """As arguments of `Result`."""
    likelihood = saved["likelihood"]
    curve = saved["gcv_curve"]
    return {
        "n": int(saved["n"]),
        "chosen": str(saved["chosen"]),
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
            beta_covariance=saved_array(saved, "beta_covariance", "f", width, width),
            findings=[_finding(one) for one in saved.get("findings", ())],
            known_curve=None if curve is None else Curve(*(curve[name] for name in Curve._fields)),
            term_figures=[term.figures for term in terms],
            records={term.name: term.record for term in terms if term.record is not None},
            likelihood=None
            if likelihood is None
            else Likelihood(*(float(likelihood[name]) for name in Likelihood._fields)),
        ),
    }


def _finding(saved: dict[str, Any]) -> Finding:
    return Finding(str(saved["name"]), float(saved["value"]), str(saved["figures"]), str(saved["warning"]))


def _pde(saved: dict[str, Any]) -> PDE:
    terms = {name: term for name in PDE_ENTRIES if (term := saved[name]) is not None}
    return PDE(**{name: Unknown(x["value"]) if x["unknown"] else x["value"] for name, x in terms.items()})
