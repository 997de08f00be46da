"""From a saved file to a fit. Rank 0 reads and checks all of it before any rank builds on it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from pdereg.base.arrays import as_floats
from pdereg.base.errors import one_of
from pdereg.base.parallel import on_root
from pdereg.base.rows import Rows
from pdereg.estimation.field_values import FieldValues
from pdereg.geometry.basis import Basis
from pdereg.geometry.geography import is_globe_mesh
from pdereg.geometry.meshed import MeshedDomain
from pdereg.geometry.simplices import MeshArrays
from pdereg.inputs.covariates import Columns, Encoder
from pdereg.io.saved.archive import PDE_ENTRIES, ROW_FIGURES
from pdereg.io.saved.entries import finite_array, reporting_damage, saved_array, saved_count, saved_number
from pdereg.io.saved.means import checked_typical
from pdereg.io.saved.orders import SavedOrder
from pdereg.io.saved.parameters import checked_estimates, checked_parameters
from pdereg.io.saved.places import checked_crs, checked_regions, checked_saved_mesh, restored_domain
from pdereg.io.saved.problem import SavedProblem
from pdereg.io.saved.terms import SavedTerm, checked_terms, restored_terms
from pdereg.physics.clock import Clock
from pdereg.physics.pde import PDE, Unknown
from pdereg.physics.time_bases import MOST_KNOTS, TimeBasis, restored_basis
from pdereg.results.result import Result, StoredFigures, term_weights
from pdereg.stats.checks.finding import Finding
from pdereg.stats.families.counts import Events
from pdereg.stats.families.family import Family
from pdereg.stats.families.names import make_family
from pdereg.stats.inference.error_parts import ErrorParts
from pdereg.stats.likelihood import Likelihood
from pdereg.stats.search.request import Candidate, Curve

_FAMILY_LIMITS = {"scale": (0, np.inf), "df": (0, np.inf), "quantile": (0, 1), "shift": (-np.inf, np.inf)}

type Encoding = tuple[Encoder, Any]
"""The encoder of covariates, and the roles of a table's columns or None."""


@dataclass(frozen=True, eq=False)
class _Contents:
    """What a file holds: the `shared` part goes to every rank, and the rest is spread over them."""

    mesh: MeshArrays
    field: dict[str, Any]
    terms: list[dict[str, Any]]
    rows: dict[str, Any]
    problem: Any
    shared: dict[str, Any]


def restored_result(
    read: Callable[[], dict[str, Any]],
    label: Any,
    comm: MPI.Comm,
    domain_class: type[MeshedDomain],
    encoding: Encoding | None = None,
) -> Result:
    """From the document that rank 0 can `read`, called `label`. An `encoding` takes the place of its own."""

    @reporting_damage(label)
    def checked() -> _Contents:
        document = read()
        return _checked(_upgraded(document) if document["version"] == 1 else document, encoding)

    contents = on_root(comm, checked)
    shared = comm.bcast(None if contents is None else contents.shared)
    domain = restored_domain(comm, None if contents is None else contents.mesh, shared["crs"], domain_class)
    basis = Basis(domain, shared["degree"]).placed_in(replace(domain.geography, **shared["geography"]))
    with reporting_damage(label):
        if basis.dofs.count != shared["dofs"]:
            raise ValueError("the field does not match the mesh")
    order = SavedOrder.of_dofs(basis)
    rows = Rows.evenly(comm, shared["rows"])

    def at_dofs(name: str) -> Any:
        return order.scattered(contents and contents.field[name])

    def of_term(index: int, name: str) -> Any:
        return order.scattered(contents and contents.terms[index][name])

    def at_rows(name: str) -> Any:
        return rows.scatter(None if contents is None else contents.rows[name])

    time = shared["time"]
    unseen = at_dofs("unseen")
    encoder, roles = encoding or _encoding(shared)
    problem = SavedProblem(contents and contents.problem) if shared["has_problem"] else None
    field = FieldValues(basis, time, at_dofs("f"), unseen, "f")
    unresolved = at_dofs("unresolved") if shared["has_unresolved"] else None
    weights = term_weights(shared["result"]["lam"], time.is_steady)
    return Result(
        field=field,
        misfit=FieldValues(basis, time, at_dofs("g"), unseen, "g"),
        terms=restored_terms(shared["terms"], encoder.effects, weights, field, of_term),
        encoder=encoder,
        roles=roles,
        where=at_rows("where"),
        times=None if time.is_steady else at_rows("times"),
        y=at_rows("y"),
        distributed=False,
        **shared["result"]
        | {"source": replace(shared["result"]["source"], problem=problem, unresolved=unresolved)},
    )


def _upgraded(document: dict[str, Any]) -> dict[str, Any]:
    """A document of version 1, which has one field, with the entries that version 2 added."""
    edf = document["figures"]["edf"] - len(document["beta"])
    document["terms"] = [{"name": "field", "theta": {}, "edf": edf, "sd": None, "range": None}]
    document["field"]["unresolved"] = None
    document["figures"] |= {"chosen": "", "likelihood": None}
    return document


def _checked(document: dict[str, Any], encoding: Encoding | None) -> _Contents:
    mesh = checked_saved_mesh(document["mesh"])
    crs = checked_crs(document["mesh"].get("crs"))
    dim = 2 if is_globe_mesh(crs, mesh.nodes, mesh.cells.shape[1] - 1) else mesh.nodes.shape[1]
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
        rows["where"] = checked_regions(rows["where"], count)
    else:
        saved_array(rows, "where", "f", count, mesh.nodes.shape[1])

    encoder = (encoding or _encoding(document))[0]
    width = len(encoder.names) + bool(document["has_intercept"])
    terms = checked_terms(document["terms"], encoder.effects, dofs, time.size, dim)
    shared = {
        **{name: document.get(name) for name in ("columns", "formula", "layout")},
        "crs": crs,
        "geography": _geography(document.get("geography"), crs),
        "has_problem": document.get("problem") is not None,
        "degree": one_of("its degree", field["degree"], (1, 2)),
        "dofs": dofs,
        "rows": count,
        "time": time,
        "terms": terms,
        "has_unresolved": field["unresolved"] is not None,
        "result": {
            "beta": saved_array(document, "beta", "f", width),
            "family": _family(document["family"]),
            "pde": _pde(document["pde"]) if document["pde"] else None,
            "typical": checked_typical(document.get("typical")),
            "has_intercept": bool(document["has_intercept"]),
            "has_offset": bool(document["has_offset"]),
            "integrates_exp": bool(document.get("integrates_exp", False)),
            **{name: rows[name] for name in ROW_FIGURES},
            "lam": _lam(figures["lam"], len(terms) + (not time.is_steady)),
            "parameters": checked_parameters(figures["parameters"], dim, mesh.nodes.shape[1]),
            **_figures(figures, width, terms),
        },
    }
    return _Contents(mesh, field, document["terms"], rows, document.get("problem"), shared)


def _family(saved: dict[str, Any]) -> Family:
    parameters = {name: saved_number(saved[name]) for name in _FAMILY_LIMITS if name in saved}
    if not all(
        low < parameters[name] < high for name, (low, high) in _FAMILY_LIMITS.items() if name in saved
    ):
        raise ValueError("a parameter of the family is out of range")
    if saved["name"] == Events.name:
        return Events("log")
    return make_family(saved["name"], saved["link"], saved_number(saved["alpha"]), **parameters)


def _time(saved: dict[str, Any]) -> TimeBasis:
    kind = one_of("its kind of time", saved["kind"], ("none", "integral", "coefficient", "parabolic"))
    knots = finite_array(saved, "knots", len(saved["knots"]))
    zone = saved.get("zone")
    clock = Clock(bool(saved["dated"]), None if zone is None else str(zone), bool(saved.get("elapsed")))
    if kind != "none":
        if not ((4 if saved["periodic"] else 2) <= len(knots) <= MOST_KNOTS and (np.diff(knots) > 0).all()):
            raise ValueError(f"the knots do not increase, or are over {MOST_KNOTS:,}")
        for end in knots[[0, -1]]:
            clock.show(end)
    return restored_basis(kind, knots, bool(saved["periodic"]), clock)


def _geography(saved: dict[str, Any] | None, of_mesh: Any) -> dict[str, Any]:
    """What the data added to the mesh's own."""
    if saved is None:
        return {}
    return {
        "crs": of_mesh or checked_crs(saved["crs"]),
        "names": [str(name) for name in saved["names"] or ()] or None,
    }


def _encoding(saved: dict[str, Any]) -> Encoding:
    if saved["formula"] is None:
        return Columns([str(name) for name in saved["columns"]["names"]], saved["columns"]["named"]), None
    from pdereg.formulas.formula import Formula
    from pdereg.formulas.limits import MOST_CHARACTERS, require_at_most
    from pdereg.formulas.roles import Roles

    require_at_most(
        _code_length([saved["formula"], saved["layout"]]), 5 * MOST_CHARACTERS, "characters of code"
    )
    return Formula.restore(saved["formula"]), Roles.restore(saved["layout"])


def _code_length(entry: Any) -> int:
    """That of all expressions in it."""
    if isinstance(entry, dict):
        return len(str(entry.get("code", ""))) + _code_length(list(entry.values()))
    return sum(map(_code_length, entry)) if isinstance(entry, list) else 0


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
        "n": saved_count(saved, "n", least=1),
        "copies": saved_count(saved, "copies") if "copies" in saved else 0,
        "chosen": str(saved["chosen"]),
        "criterion": str(saved["criterion"]),
        "reason": str(saved.get("reason", "")),
        "deviance": saved_number(saved["deviance"]),
        "path": [Candidate(*(step[name] for name in Candidate._fields)) for step in saved["path"]],
        "solver": str(saved["solver"]),
        "iterations": saved_count(saved, "iterations"),
        "probes": saved_count(saved, "probes"),
        "coordinates": [str(name) for name in saved.get("coordinates") or ()] or None,
        "response": str(saved.get("response") or "") or None,
        "inflation": _inflation(saved_number(saved.get("inflation", 1.0))),
        "design_effect": _inflation(saved_number(saved.get("design_effect", 1.0))),
        "source": StoredFigures(
            edf=saved_number(saved["edf"]),
            sigma2=saved_number(saved["sigma2"]),
            beta_covariance=saved_array(saved, "beta_covariance", "f", width, width),
            estimated=checked_estimates(saved.get("estimated", {})),
            bayesian_covariance=None
            if saved.get("bayesian_covariance") is None
            else saved_array(saved, "bayesian_covariance", "f", width, width),
            error_parts=_error_parts(saved.get("error_parts"), width),
            findings=[_finding(one) for one in saved.get("findings", ())],
            known_curve=None
            if curve is None
            else Curve(*(saved_array(curve, name, "f", len(curve["lam"])) for name in Curve._fields)),
            term_figures=[term.figures for term in terms],
            records={term.name: term.record for term in terms if term.record is not None},
            likelihood=None
            if likelihood is None
            else Likelihood(*(saved_number(likelihood[name]) for name in Likelihood._fields)),
        ),
    }


def _error_parts(saved: dict[str, Any] | None, width: int) -> ErrorParts | None:
    if saved is None:
        return None
    count = len(saved["freedoms"])
    return ErrorParts(
        saved_array(saved, "covariances", "f", count, width, width),
        saved_array(saved, "freedoms", "f", count),
    )


def _inflation(factor: float) -> float:
    if not 1 <= factor < np.inf:
        raise ValueError("inflation is out of range")
    return factor


def _finding(saved: dict[str, Any]) -> Finding:
    return Finding(
        str(saved["name"]), saved_number(saved["value"]), str(saved["figures"]), str(saved["warning"])
    )


def _pde(saved: dict[str, Any]) -> PDE:
    terms = {name: term for name in PDE_ENTRIES if (term := saved.get(name)) is not None}
    for term in terms.values():
        as_floats(term["value"], "a term of its PDE")
    return PDE(**{name: Unknown(x["value"]) if x["unknown"] else x["value"] for name, x in terms.items()})
