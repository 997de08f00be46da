"""The pictures that users ask for. All of it is collective: rank 0 gets the figure, and the others None."""

from collections.abc import Mapping
from dataclasses import replace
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
from pdereg.estimation.field_values import FieldValues, Sampler
from pdereg.geometry.basis import Basis
from pdereg.geometry.map_outline import has_margin, outline_of
from pdereg.geometry.meshed import MeshedDomain, cell_kind
from pdereg.geometry.regions import Regions
from pdereg.geometry.sphere import in_degrees
from pdereg.inputs.reading import Inputs
from pdereg.models.density import DensityEstimate
from pdereg.physics.learnt import LearntTerm
from pdereg.physics.time_bases import Steady
from pdereg.plotting import charts, effects, figures, sections
from pdereg.plotting.figures import Caption, Stage
from pdereg.plotting.glyphs import Glyphs, glyphs_of, glyphs_on
from pdereg.plotting.marks import Observed
from pdereg.plotting.options import Options, read_effect_options, read_field_options, read_options
from pdereg.plotting.panels import Scale, panels_of
from pdereg.plotting.slicing import slicing_of
from pdereg.plotting.world import around_middle, flat_patch, middle_of, world_bounds
from pdereg.results.block_effects import BlockEffect
from pdereg.results.checks import residual_variogram
from pdereg.results.draws import draw
from pdereg.results.estimates import carried_errors
from pdereg.results.map_rows import MapRows
from pdereg.results.maps import FieldsMap, Joined, Map, RowsMap
from pdereg.results.posterior import Posterior, monte_carlo_error
from pdereg.results.prediction import linear_predictor
from pdereg.results.result import Result
from pdereg.smoother import weight_name

_USUAL_DRAWS = 100


def plot_fit(result: Result, path: Any, kind: str, given: Mapping[str, Any]) -> Figure | None:
    """See `Fit.plot`."""
    options = read_options(
        result.domain, result.field.basis.geography, result.field.time, path, kind or "", given
    )
    if options.kind in ("field", "prediction"):
        return _estimate(result, options, given.get("covariates"))
    if options.kind == "standard_error":
        return _standard_error(result, options, given.get("covariates"))
    if options.kind == "mesh":
        return _mesh(result.domain, options)
    return {"residuals": _residuals, "variogram": _variogram, "gcv": _gcv}[options.kind](result, options)


def plot_without_data(
    result: Result, moment: float | None, path: Any, given: Mapping[str, Any]
) -> Figure | None:
    """See `FieldOfFit.plot`."""
    field = Joined(FieldsMap({"f": result.field}), moment=moment).field
    options = read_field_options(field, path, given, "scale", "covariates")
    shown, scale, caption = _as_shown(result, options, given.get("covariates"))
    return _field(Joined(shown, moment=moment), options, replace(caption, title=""), scale=scale)


def plot_panels(shown: Map, title: str, label: str, path: Any, given: Mapping[str, Any]) -> Figure | None:
    """Each of a map's values in a panel of its own, under its title."""
    options = read_field_options(shown.field, path, given)
    if options.ax is not None and len(shown.titles) > 1:
        raise InputError(
            f"ax= holds one panel, but there are {len(shown.titles)} fields. Plot one of them, as in result[0]."
        )
    return _field(shown, options, Caption(title, label))


def plot_density(estimate: DensityEstimate, path: Any, kind: str, given: Mapping[str, Any]) -> Figure | None:
    """See `Density.plot`."""
    field = estimate.log_density
    agreed(field.domain.comm, kind=kind)
    one_of("kind", kind, ("intensity", "density", "log_density"))
    options = read_field_options(field, path, given, "data")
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
    return _field(FieldsMap({"f": field}), options, caption, Observed(estimate.result), scale)


def plot_field_term(
    result: Result, field: FieldValues, title: str, label: str, path: Any, given: Mapping[str, Any]
) -> Figure | None:
    """See `TermEffect.plot`."""
    return plot_panels(FieldsMap({"f": field}), title, _on_link_scale(result, label), path, given)


def plot_coefficient(
    term: LearntTerm, name: str, basis: Basis, path: Any, given: Mapping[str, Any]
) -> Figure | None:
    """See `Coefficient.plot`."""
    label, field = next(iter(components_of(term, name, basis).items()))
    options = read_field_options(field, path, given)
    kind = {"tensor": "diffusion", "vector": "transport"}.get(term.chart.kind)
    glyphs = None
    if _has_room_for_glyphs(basis.domain, options):
        glyphs = glyphs_on(
            basis, 120, lambda wanted, points, _: term.on_mesh(points) if wanted == kind else None
        )
    return _field(
        FieldsMap({"f": field}), options, Caption(f"Estimated {name}", label.replace("_", " ")), glyphs=glyphs
    )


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
    shown: Map,
    options: Options,
    caption: Caption,
    observed: Observed | None = None,
    scale: Scale = np.asarray,
    glyphs: Glyphs | None = None,
) -> Figure | None:
    domain = shown.field.domain
    skin = sections.map_skin(domain) if domain.dim == 3 and not options.is_world else None
    slicing = None
    if skin is not None and domain.cell_dim == 3 and options.view == "slices":
        slicing = slicing_of(domain, skin, options)
    panels = panels_of(shown, options, observed, scale, slicing)
    caption = replace(caption, notes=tuple(filter(None, [*caption.notes, shown.rows.note])))
    stage = Stage(
        world_bounds(panels[0].patches[0], middle_of(domain))
        if options.is_world
        else outline_of(domain).bounds,
        skin,
        slicing,
        glyphs,
    )
    return on_root(domain.comm, lambda: figures.draw_field(panels, stage, caption, options))


def _as_shown(result: Result, options: Options, covariates: Any) -> tuple[Map, Scale, Caption]:
    """The linear predictor with the inverse link, or else f."""
    if options.scale == "link":
        label = _on_link_scale(result, "f" if result.response is None else f"f of {result.response}")
        others = _listed(covariates=result.encoder.names, effects=result.effects, offset=result.has_offset)
        return FieldsMap({"f": result.field}), np.asarray, Caption("Estimated field", label, adjusted=others)
    rows = MapRows(result, covariates)
    shown = RowsMap(
        rows, {"eta": ""}, lambda inputs, sampler: linear_predictor(result, inputs, sampler, False)
    )
    others = _listed(covariates=rows.held or covariates is not None, offset=result.has_offset)
    label = _mean_label(result) + " at zero offset" * result.has_offset
    return shown, result.family.mean, Caption("Prediction", label, adjusted=others)


def _listed(**terms: Any) -> str:
    present = [name for name, has in terms.items() if has]
    return " and ".join(present).replace(" and ", ", ", max(len(present) - 2, 0))


def _estimate(result: Result, options: Options, covariates: Any) -> Figure | None:
    shown, scale, caption = _as_shown(result, options, covariates)
    single = result.field.time.is_steady or (options.times is not None and len(options.times) == 1)
    varies = any(isinstance(value, LearntTerm) and value.varies for value in result.parameters.values())
    is_flat = _has_room_for_glyphs(result.domain, options)
    glyphs = (
        glyphs_of(result, (100 if varies else 36) if single else 16) if options.physics and is_flat else None
    )
    return _field(shown, options, caption, Observed(result), scale, glyphs)


def _mean_label(result: Result) -> str:
    if statistic := result.family.statistic_of(result.response):
        return statistic
    is_per_area = isinstance(result.where, Regions) and result.where.kind == "integral"
    return (result.response or "mean response") + " per unit of the domain" * is_per_area


def _standard_error(result: Result, options: Options, covariates: Any) -> Figure | None:
    count = _USUAL_DRAWS if options.draws is None else options.draws
    for name, value, least in (("draws", count, 1), ("seed", options.seed, 0)):
        if not isinstance(value, int | np.integer) or value < least:
            raise InputError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    shown, _, caption = _as_shown(result, options, covariates)
    posterior, is_link = Posterior(result), options.scale == "link"
    drawn = None
    note = "From a coarser level of the mesh."
    if options.draws is not None or not posterior.has_coarser_level(whole=not is_link):
        drawn = draw(posterior, count, options.seed)
        note = f"From {count:,} draws, with a Monte Carlo error of {100 * monte_carlo_error(count):.2g}%."

    def errors(inputs: Inputs, sampler: Sampler) -> Floats:
        found = (drawn.errors if drawn else posterior.standard_errors)(inputs, sampler, whole=not is_link)
        if is_link:
            return found
        return carried_errors(
            result.family.mean, linear_predictor(result, inputs, sampler, announce=False), found
        )

    shown = (
        FieldsMap({"f": drawn.error_map()})
        if drawn and is_link
        else RowsMap(shown.rows, {"errors": ""}, errors)
    )
    return _field(
        shown,
        options,
        Caption("Standard error", f"standard error of {caption.label}", (note,)),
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
    label = "residual" if result.family.is_linear else "deviance residual"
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
