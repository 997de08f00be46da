"""The pictures that users ask for. All of it is collective: rank 0 gets the figure, and the others None."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from pdereg.base.agreement import agreed
from pdereg.base.arrays import Floats
from pdereg.base.errors import InputError, one_of
from pdereg.base.parallel import on_root
from pdereg.effects.grouped import Grouped
from pdereg.effects.smooth import Smooth
from pdereg.estimation.components import components_of
from pdereg.estimation.field_values import FieldValues
from pdereg.geometry.basis import Basis
from pdereg.geometry.map_outline import has_margin, outline_of
from pdereg.geometry.meshed import MeshedDomain, cell_kind
from pdereg.geometry.sphere import in_degrees
from pdereg.models.density import DensityEstimate
from pdereg.physics.learnt import LearntTerm
from pdereg.physics.time_bases import Steady
from pdereg.plotting import charts, effects, figures, sections
from pdereg.plotting.figures import Caption, Stage
from pdereg.plotting.glyphs import Glyphs, glyphs_of, glyphs_on
from pdereg.plotting.marks import Observed
from pdereg.plotting.options import Options, read_density_options, read_effect_options, read_options
from pdereg.plotting.panels import Predict, Scale, panels_of
from pdereg.plotting.slicing import slicing_of
from pdereg.plotting.world import around_middle, flat_patch, middle_of, world_bounds
from pdereg.results.block_effects import BlockEffect
from pdereg.results.checks import residual_variogram
from pdereg.results.draws import draw, error_map, monte_carlo_error
from pdereg.results.map_rows import MapRows
from pdereg.results.quantile_maps import QuantileRows, fields_of_quantiles, has_only_fields, levels_of
from pdereg.results.result import Result
from pdereg.smoother import weight_name
from pdereg.stats.families import Binomial
from pdereg.stats.robust_families import Quantile


def plot_fit(result: Result, path: Any, kind: str, given: Mapping[str, Any]) -> Figure | None:
    """See `Fit.plot`."""
    if kind == "field" and result.domain.comm.bcast(given.get("covariates") is not None):
        kind = "prediction"
    options = read_options(
        result.domain, result.field.basis.geography, result.field.time, path, kind or "", given
    )
    if options.kind == "prediction":
        return _prediction(result, options, given.get("covariates"))
    if options.kind == "mesh":
        return _mesh(result.domain, options)
    pictures = {
        "field": _estimate,
        "standard_error": _standard_error,
        "residuals": _residuals,
        "variogram": _variogram,
        "gcv": _gcv,
    }
    return pictures[options.kind](result, options)


def plot_field(field: FieldValues, path: Any, given: Mapping[str, Any]) -> Figure | None:
    """See `Field.plot`."""
    return _field(
        field,
        read_options(field.domain, field.basis.geography, field.time, path, None, given),
        Caption("", "f"),
    )


def plot_fields(
    fields: Mapping[str, FieldValues],
    title: str,
    label: str,
    path: Any,
    given: Mapping[str, Any],
    predictors: Mapping[str, Predict] | None = None,
) -> Figure | None:
    """Fields in one basis, each in a panel under its name."""
    first = next(iter(fields.values()))
    kind = None if predictors is None else "prediction"
    options = read_options(first.domain, first.basis.geography, first.time, path, kind, given)
    if options.ax is not None and len(fields) > 1:
        raise InputError(
            f"ax= holds one panel, but there are {len(fields)} fields. Plot one of them, as in result[0]."
        )
    return _field(fields, options, Caption(title, label), predictors=predictors)


def plot_quantiles(results: list[Result], path: Any, given: Mapping[str, Any]) -> Figure | None:
    """See `Quantiles.plot`."""
    titles = [f"{level:g} quantile" for level in levels_of(results)]
    fields = dict(zip(titles, fields_of_quantiles(results), strict=True))
    response = results[0].response or "the response"
    if has_only_fields(results):
        return plot_fields(fields, "Estimated quantiles", response, path, given)
    rows = QuantileRows(results, given.get("covariates"))
    if not rows.first.is_complete():
        return plot_fields(fields, "Fields of the quantiles", f"f of {response}", path, given)

    # Every panel asks for the same places, and keeping one quantile in order takes them all.
    known: dict[tuple[int, float], Floats] = {}

    def predict(index: int, points: Floats, moment: float) -> Floats:
        places = results[0].domain.comm.bcast(hash(points.tobytes()))
        if (places, moment) not in known:
            known[places, moment] = rows.predictions(points, moment)
        return known[places, moment][:, index]

    predictors = {title: partial(predict, index) for index, title in enumerate(titles)}
    return plot_fields(fields, "Estimated quantiles", response, path, given, predictors)


def plot_density(estimate: DensityEstimate, path: Any, kind: str, given: Mapping[str, Any]) -> Figure | None:
    """See `Density.plot`."""
    field = estimate.log_density
    agreed(field.domain.comm, kind=kind)
    one_of("kind", kind, ("intensity", "density", "log_density"))
    options = read_density_options(field.domain, field.basis.geography, field.time, path, given)
    unit = f"per unit of {cell_kind(field.domain).extent}"
    if not field.time.is_steady:
        unit += " and of time"
    label, factor = (
        (f"events {unit}", estimate.total) if kind == "intensity" else (f"probability {unit}", 1.0)
    )
    scale: Scale = lambda logs: factor * np.exp(logs)  # noqa: E731
    if kind == "log_density":
        field, label, scale = replace(field, unseen=estimate.result.field.unseen), "log-density", np.asarray
    caption = Caption(f"Estimated {kind.replace('_', '-')}", label)
    return _field(field, options, caption, Observed(estimate.result), scale)


def plot_field_term(
    result: Result, field: FieldValues, title: str, label: str, path: Any, given: Mapping[str, Any]
) -> Figure | None:
    """See `TermEffect.plot`."""
    options = read_options(field.domain, field.basis.geography, field.time, path, None, given)
    return _field(field, options, Caption(title, _on_link_scale(result, label)))


def plot_coefficient(
    term: LearntTerm, name: str, basis: Basis, path: Any, given: Mapping[str, Any]
) -> Figure | None:
    """See `Coefficient.plot`."""
    options = read_options(basis.domain, basis.geography, Steady(), path, None, given)
    label, field = next(iter(components_of(term, name, basis).items()))
    kind = {"tensor": "diffusion", "vector": "transport"}.get(term.chart.kind)
    glyphs = None
    if _has_room_for_glyphs(basis.domain, options):
        glyphs = glyphs_on(
            basis, 120, lambda wanted, points, _: term.on_mesh(points) if wanted == kind else None
        )
    return _field(field, options, Caption(f"Estimated {name}", label.replace("_", " ")), glyphs=glyphs)


def plot_block_term(
    result: Result, term: BlockEffect, level: float, path: Any, given: Mapping[str, Any]
) -> Figure | None:
    """See `TermEffect.plot`."""
    effect = term.effect
    options = read_effect_options(result.domain, path, given)
    if isinstance(effect, Grouped) and effect.width > 1 and options.ax is not None:
        raise InputError(f"ax= holds one panel, but {effect.name} has {effect.width}. Leave it out.")
    record = term.record(announce=True)
    estimate = term.values(None, None)
    margins = ndtri((1 + level) / 2) * term.errors(None, None)
    label = _on_link_scale(result, "effect") if options.label is None else options.label
    note = f"pointwise {100 * level:.4g}% intervals" + (
        f", from {record.draws:,} draws." if record.draws else "."
    )

    def draw_term() -> Figure:
        if isinstance(effect, Smooth):
            return effects.draw_smooth(
                effect, term.x, estimate, margins, rug=record.rug, label=label, note=note, options=options
            )
        assert isinstance(effect, Grouped)
        shape = (effect.blocks, effect.width)
        return effects.draw_levels(
            effect, estimate.reshape(shape), margins.reshape(shape), label=label, note=note, options=options
        )

    return on_root(result.domain.comm, draw_term)


def plot_domain(domain: MeshedDomain, path: Any, given: Mapping[str, Any]) -> Figure | None:
    """See `Domain.plot`."""
    return _mesh(domain, read_options(domain, domain.geography, Steady(), path, "mesh", given))


def _has_room_for_glyphs(domain: MeshedDomain, options: Options) -> bool:
    return domain.dim == domain.cell_dim == 2 or options.is_world


def _on_link_scale(result: Result, label: str) -> str:
    return label if result.family.link == "identity" else f"{label} ({result.family.link} scale)"


def _field(
    fields: FieldValues | Mapping[str, FieldValues],
    options: Options,
    caption: Caption,
    observed: Observed | None = None,
    scale: Scale = np.asarray,
    glyphs: Glyphs | None = None,
    predictors: Mapping[str, Predict] | None = None,
) -> Figure | None:
    """`predictors` have the titles of the `fields`, and are drawn in their place."""
    by_title = {"": fields} if isinstance(fields, FieldValues) else fields
    domain = next(iter(by_title.values())).domain
    skin = sections.map_skin(domain) if domain.dim == 3 and not options.is_world else None
    slicing = None
    if skin is not None and domain.cell_dim == 3 and options.view == "slices":
        slicing = slicing_of(domain, skin, options)
    panels = [
        replace(panel, title=" · ".join(filter(None, [title, panel.title])))
        for title, field in by_title.items()
        for panel in panels_of(
            field, options, observed, scale, slicing, predictors[title] if predictors else None
        )
    ]
    stage = Stage(
        world_bounds(panels[0].patches[0], middle_of(domain))
        if options.is_world
        else outline_of(domain).bounds,
        skin,
        slicing,
        glyphs,
    )
    return on_root(domain.comm, lambda: figures.draw_field(panels, stage, caption, options))


def _estimate(result: Result, options: Options) -> Figure | None:
    terms = {"covariates": result.encoder.names, "effects": result.effects, "offset": result.has_offset}
    present = [name for name, has in terms.items() if has]
    others = " and ".join(present).replace(" and ", ", ", max(len(present) - 2, 0))
    # Under a log link the other terms only rescale the mean. Under the rest, they could saturate it.
    sensible = result.family.link == "log" or not others
    if (options.scale or ("response" if sensible else "link")) == "link":
        scale: Scale = np.asarray
        label = _on_link_scale(result, "f" if result.response is None else f"f of {result.response}")
    else:
        scale = lambda f: result.family.mean(f + result.intercept)  # noqa: E731
        label = _mean_label(result)
        label += f" at zero {others}" if others else ""
    single = result.field.time.is_steady or (options.times is not None and len(options.times) == 1)
    varies = any(isinstance(value, LearntTerm) and value.varies for value in result.parameters.values())
    is_flat = _has_room_for_glyphs(result.domain, options)
    glyphs = (
        glyphs_of(result, (100 if varies else 36) if single else 16) if options.physics and is_flat else None
    )
    return _field(
        result.field,
        options,
        Caption("Estimated field", label, adjusted=others),
        observed=Observed(result),
        scale=scale,
        glyphs=glyphs,
    )


def _prediction(result: Result, options: Options, covariates: Any) -> Figure | None:
    rows = MapRows(result, covariates)
    if rows.missing:
        raise InputError(rows.remedy)
    caption = Caption("Prediction", _mean_label(result))
    if result.has_offset:
        caption = Caption("Prediction", f"{_mean_label(result)} at zero offset", adjusted="offset")
    return _field(
        result.field, options, caption, Observed(result), result.family.mean, predictors={"": rows.predictor}
    )


def _mean_label(result: Result) -> str:
    if isinstance(result.family, Binomial):
        return "probability" if result.response is None else f"probability of {result.response}"
    if isinstance(result.family, Quantile):
        return f"{result.family.quantile:g} quantile of {result.response or 'the response'}"
    return result.response or "mean response"


def _standard_error(result: Result, options: Options) -> Figure | None:
    for name, value, least in (("draws", options.draws, 1), ("seed", options.seed, 0)):
        if not isinstance(value, int | np.integer) or value < least:
            raise InputError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    deviations, _, unresolved = draw(result, options.draws, options.seed, "bayesian")
    note = f"From {options.draws:,} draws, with a Monte Carlo error of {100 * monte_carlo_error(options.draws):.2g}%."
    label = _on_link_scale(
        result, "standard error of f" + ("" if result.response is None else f" of {result.response}")
    )
    return _field(
        error_map(result.field, deviations, unresolved),
        options,
        Caption("Standard error", label, (note,)),
        Observed(result),
    )


def _residuals(result: Result, options: Options) -> Figure | None:
    observed = Observed(result)
    marks, sites = observed.marks(pooled=False), observed.marks()
    skin = sections.map_skin(result.domain)
    bounds = outline_of(result.domain).bounds
    if options.is_world:
        middle = middle_of(result.domain)
        skin, sites = (
            flat_patch(skin, middle),
            replace(sites, points=around_middle(in_degrees(sites.points), middle)),
        )
        bounds = world_bounds(skin, middle)
    label = "residual" if result.family.name == "gaussian" else "deviance residual"
    return on_root(
        result.domain.comm,
        lambda: charts.draw_residuals(
            marks, sites, skin, bounds, time=result.field.time, label=label, options=options
        ),
    )


def _variogram(result: Result, options: Options) -> Figure | None:
    variogram = residual_variogram(result)
    return on_root(result.domain.comm, lambda: charts.draw_variogram(variogram, options))


def _gcv(result: Result, options: Options) -> Figure | None:
    name = "λ" if len(result.terms) == 1 else weight_name(result.terms[0].name)
    if not result.field.time.is_steady:
        name += " in space"
    curve = result.gcv_curve
    fitted = (result.weights[0], result.gcv, result.edf)
    return on_root(result.domain.comm, lambda: charts.draw_gcv(curve, fitted, name, options))


def _mesh(domain: MeshedDomain, options: Options) -> Figure | None:
    skin = sections.skin(domain)
    inner = sections.map_faces(domain) if has_margin(domain) else None
    bounds = domain.bounds
    if options.is_world:
        middle = middle_of(domain)
        skin = flat_patch(skin, middle)
        bounds = world_bounds(skin, middle)
    title = f"{domain.num_nodes:,} nodes, {domain.num_cells:,} {cell_kind(domain).plural}"
    return on_root(domain.comm, lambda: figures.draw_mesh(skin, inner, bounds, title, options))
