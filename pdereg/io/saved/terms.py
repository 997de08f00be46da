"""The penalised terms of a saved fit, on their way into the file and out of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.effects.effect import Blocked, Effect
from pdereg.estimation.field_values import FieldValues
from pdereg.estimation.fitted_terms import FittedTerm
from pdereg.estimation.term_figures import TermFigures
from pdereg.io.saved.entries import finite_array, saved_array, saved_count, saved_number
from pdereg.physics.time_bases import Steady
from pdereg.results.block_effects import BlockEffect
from pdereg.results.result import BlockRecord, Result
from pdereg.smoother import Theta
from pdereg.solvers.terms.blocks import block_rows


@dataclass(frozen=True, eq=False)
class SavedTerm:
    """What every rank gets of a term. Only a smooth or a random effect has `coefficients` and a `record`."""

    name: str
    theta: Theta
    figures: TermFigures
    coefficients: Floats | None = None
    record: BlockRecord | None = None


def describe_terms(result: Result, in_order: Callable[[Any], Any]) -> list[dict[str, Any]]:
    """The entry `terms`, whole on rank 0, which `in_order` gives an array over the dofs. Collective."""
    is_only_field = len(result.terms) - len(result.effects) == 1
    entries = []
    for index, (term, figures) in enumerate(zip(result.terms, result.source.term_figures, strict=True)):
        entry = {"name": term.name, "theta": term.theta, **figures._asdict()}
        if not isinstance(term.estimate, FieldValues):
            effect = BlockEffect(result, index)
            entry |= {"coefficients": effect.coefficients, **effect.record(announce=False)._asdict()}
        elif term.effect is not None:
            entry |= {"f": in_order(term.estimate.coefficients), "unseen": in_order(term.estimate.unseen)}
        elif not is_only_field:
            entry["f"] = in_order(term.estimate.coefficients)
        entries.append(entry)
    return entries


def checked_terms(
    entries: list[dict[str, Any]], effects: Sequence[Effect], dofs: int, steps: int, dim: int
) -> list[SavedTerm]:
    """For a field of `dofs` by `steps` coefficients in `dim` dimensions. Not collective."""
    count = len(entries) - len(effects)
    fields = ["field"] if count == 1 else [f"field {number + 1}" for number in range(count)]
    if count < 1 or [entry["name"] for entry in entries] != fields + [effect.name for effect in effects]:
        raise ValueError("the terms do not match the formula")
    terms = []
    for entry, effect in zip(entries, [*[None] * count, *effects], strict=True):
        theta = {
            str(name): finite_array(entry["theta"], name, len(one)) for name, one in entry["theta"].items()
        }
        if isinstance(effect, Blocked):
            terms.append(_checked_blocks(entry, effect, theta))
            continue
        if effect is not None:
            saved_array(entry, "unseen", "b", dofs)
        if effect is not None or count > 1:
            entry["f"] = saved_array(entry, "f", "f", dofs, steps if effect is None else 1)
        terms.append(SavedTerm(entry["name"], theta, _figures(entry, 1, dim)))
    return terms


def restored_terms(
    saved: list[SavedTerm],
    effects: Sequence[Effect],
    weights: list[float],
    field: FieldValues,
    at_dofs: Callable[[int, str], Any],
) -> list[FittedTerm]:
    """`field` is the sum, and `at_dofs` gives this rank's rows of an array of the term at a position. Collective."""
    count = len(saved) - len(effects)
    terms = []
    for index, (term, effect, lam) in enumerate(
        zip(saved, [*[None] * count, *effects], weights, strict=True)
    ):
        estimate: FieldValues | Floats = field
        if isinstance(effect, Blocked):
            assert term.coefficients is not None
            estimate = term.coefficients[block_rows(field.domain.comm, effect).indices]
        elif effect is not None:
            estimate = FieldValues(field.basis, Steady(), at_dofs(index, "f"), at_dofs(index, "unseen"))
        elif count > 1:
            estimate = FieldValues(field.basis, field.time, at_dofs(index, "f"), field.unseen)
        terms.append(FittedTerm(name=term.name, effect=effect, estimate=estimate, lam=lam, theta=term.theta))
    return terms


def _checked_blocks(entry: dict[str, Any], effect: Blocked, theta: Theta) -> SavedTerm:
    width = effect.width
    if {name: len(one) for name, one in theta.items()} != {
        one.name: len(one.start) for one in effect.tunables
    }:
        raise ValueError(f"theta does not match {effect.name}")
    record = BlockRecord(
        covariances=finite_array(entry, "covariances", effect.blocks, width, width),
        draws=saved_count(entry, "draws"),
        rug=finite_array(entry, "rug", len(entry["rug"])),
    )
    coefficients = finite_array(entry, "coefficients", effect.blocks * width)
    figures = _figures(entry, width if effect.tunables else 1, 0)
    return SavedTerm(effect.name, theta, figures, coefficients, record)


def _figures(entry: dict[str, Any], columns: int, dim: int) -> TermFigures:
    """For a term with as many standard deviations as `columns`."""
    edf = saved_number(entry["edf"])
    if columns > 1:
        correlation = saved_array(entry, "correlation", "f", columns, columns)
        return TermFigures(edf, saved_array(entry, "sd", "f", columns), None, correlation)
    sd = None if entry["sd"] is None else saved_number(entry["sd"])
    if np.ndim(entry["range"]):
        return TermFigures(edf, sd, saved_array(entry, "range", "f", dim))
    return TermFigures(edf, sd, None if entry["range"] is None else saved_number(entry["range"]))
