"""The pictures that users ask for. All of it is collective: rank 0 gets the figure, and the others None."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pdereg.base.errors import InputError
from pdereg.base.parallel import on_root
from pdereg.estimation.field_values import Field
from pdereg.fit import Fit
from pdereg.geometry.meshed import MeshedDomain, cell_kind
from pdereg.physics.time import TimeBasis
from pdereg.plotting import charts, figures, sections
from pdereg.plotting.figures import Caption, Stage
from pdereg.plotting.glyphs import Glyphs, glyphs_of
from pdereg.plotting.marks import Observed
from pdereg.plotting.options import Options, read_options
from pdereg.plotting.panels import Scale, panels_of, slicing_point


def plot_fit(fit: Fit, path: Any, kind: str, given: Mapping[str, Any]) -> Figure | None:
    """See `Fit.plot`."""
    options = read_options(fit.domain, fit._field.time, path, kind or "", given)
    if options.kind == "mesh":
        return _mesh(fit.domain, options)
    pictures = {"field": _estimate, "standard_error": _standard_error, "residuals": _residuals, "gcv": _gcv}
    return pictures[options.kind](fit, options)


def plot_field(field: Field, path: Any, given: Mapping[str, Any]) -> Figure | None:
    """See `Field.plot`."""
    return _field(field, read_options(field.domain, field.time, path, None, given), Caption("", "f"))


def plot_domain(domain: MeshedDomain, path: Any, given: Mapping[str, Any]) -> Figure | None:
    """See `Domain.plot`."""
    return _mesh(domain, read_options(domain, TimeBasis.steady(), path, "mesh", given))


def _field(
    field: Field,
    options: Options,
    caption: Caption,
    observed: Observed | None = None,
    scale: Scale = np.asarray,
    glyphs: Glyphs | None = None,
) -> Figure | None:
    domain = field.domain
    through = slicing_point(domain, options) if domain.cell_dim == 3 and options.view == "slices" else None
    panels = panels_of(field, options, observed, scale, through)
    stage = Stage(domain.bounds, sections.skin(domain) if domain.dim == 3 else None, through, glyphs)
    return on_root(domain.comm, lambda: figures.draw_field(panels, stage, caption, options))


def _estimate(fit: Fit, options: Options) -> Figure | None:
    others = " and ".join(["covariates"] * bool(fit._encoder.names) + ["offset"] * fit._has_offset)
    # Under a log link the other terms only rescale the mean. Under the rest, they could saturate it.
    sensible = fit.link == "log" or not others
    intercept = fit.beta[0] if fit._has_intercept else 0.0
    if (options.scale or ("response" if sensible else "link")) == "link":
        scale: Scale = np.asarray
        label = "f" if fit.link == "identity" else f"f ({fit.link} scale)"
    else:
        scale = lambda f: fit._family.mean(f + intercept)  # noqa: E731
        label = "probability" if fit.family == "binomial" else "mean response"
        label += f" at zero {others}" if others else ""
    single = fit._field.time.kind == "none" or (options.times is not None and len(options.times) == 1)
    glyphs = glyphs_of(fit, 36 if single else 16) if options.physics and fit.domain.dim == 2 else None
    return _field(
        fit._field, options, Caption("Estimated field", label, adjusted=others), Observed(fit), scale, glyphs
    )


def _standard_error(fit: Fit, options: Options) -> Figure | None:
    for name, value, least in (("draws", options.draws, 1), ("seed", options.seed, 0)):
        if not isinstance(value, int | np.integer) or value < least:
            raise InputError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    draws = fit.draws(options.draws, seed=options.seed)
    note = f"From {len(draws):,} draws, with a Monte Carlo error of {100 * draws.monte_carlo_error:.2g}%."
    label = "standard error of f" + ("" if fit.link == "identity" else f" ({fit.link} scale)")
    return _field(
        draws.standard_error_map(), options, Caption("Standard error", label, (note,)), Observed(fit)
    )


def _residuals(fit: Fit, options: Options) -> Figure | None:
    marks, skin, bounds = Observed(fit).marks(), sections.skin(fit.domain), fit.domain.bounds
    label = "residual" if fit.family == "gaussian" else "deviance residual"
    return on_root(
        fit.domain.comm, lambda: charts.draw_residuals(marks, skin, bounds, fit._field.time, label, options)
    )


def _gcv(fit: Fit, options: Options) -> Figure | None:
    lam, name = (fit.lam[0], "λ in space") if isinstance(fit.lam, tuple) else (fit.lam, "λ")
    curve, fitted = fit.gcv_curve, (lam, fit.gcv, fit.edf)
    return on_root(fit.domain.comm, lambda: charts.draw_gcv(curve, fitted, name, options))


def _mesh(domain: MeshedDomain, options: Options) -> Figure | None:
    skin, bounds = sections.skin(domain), domain.bounds
    title = f"{domain.num_nodes:,} nodes, {domain.num_cells:,} {cell_kind(domain).plural}"
    return on_root(domain.comm, lambda: figures.draw_mesh(skin, bounds, title, options))
