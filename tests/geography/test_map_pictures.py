"""What maps say about places, names and covariates."""

from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr
from cases import sample, unit_box

import pdereg

POINTS, Z, _ = sample(150)


def artist(axes, name):
    return next(one for one in axes.get_children() if one.get_gid() == name)


def test_names_and_utm_ticks(comm):
    table = pd.DataFrame(POINTS * 3000 + [5e5, 51e5], columns=["east", "north"]).assign(rain=Z)
    domain = pdereg.Domain.box([5e5, 51e5], [5.03e5, 51.03e5], 5)
    figure = pdereg.Model(domain).fit_table(table, "rain ~ 1", ("east", "north"), lam=1e4).plot()
    if comm.rank == 0:
        figure.draw_without_rendering()
        axes = figure.axes[0]
        assert (axes.get_xlabel(), axes.get_ylabel(), axes.child_axes[0].get_ylabel()) == (
            "east",
            "north",
            "rain",
        )
        assert "5101000" in [label.get_text() for label in axes.get_yticklabels()]
        boxes = [label.get_window_extent() for label in axes.get_xticklabels()]
        assert not any(one.overlaps(other) for one, other in pairwise(boxes))


def test_a_local_projection_has_ticks_in_degrees(comm):
    degrees = POINTS * [6, 3] + [177, -19]
    fit = pdereg.Model(pdereg.Domain.around(degrees, h=80e3, crs="local")).fit(degrees, Z, lam=1e8)
    figure = fit.plot()
    if comm.rank == 0:
        axes = figure.axes[0]
        places = np.column_stack([axes.get_xticks(), np.full(len(axes.get_xticks()), axes.get_ylim()[0])])
        said = [float(label.get_text().strip("°").replace("−", "-")) for label in axes.get_xticklabels()]
        assert len(said) > 2 and min(said) < 0 < max(said)
        np.testing.assert_allclose(
            fit.domain.geography.shown(places)[:, 0] % 360, np.mod(said, 360), atol=1e-3
        )


def test_a_map_of_the_prediction(comm):
    steps = np.linspace(0, 1, 60)
    stripes = xr.DataArray(np.outer(np.ones(60), 10 * np.sin(40 * steps)), {"y": steps, "x": steps})
    z = Z + np.interp(POINTS[:, 0], steps, stripes[0])
    fit = pdereg.Model(unit_box(5)).fit(POINTS, z, {"stripes": stripes}, lam=0.01)
    figure = fit.plot(kind="prediction")
    if comm.rank == 0:
        assert np.ptp(artist(figure.axes[0], "field").get_array()) > 19
        dots = artist(figure.axes[0], "data")
        np.testing.assert_allclose(dots.get_array(), np.clip(z, *dots.get_clim()))


def test_repeated_sites_are_pooled(comm):
    sites = np.tile(POINTS[:20], (300, 1))
    chances = 0.2 + 0.6 * sites[:, 0]
    z = np.random.default_rng(0).random(len(sites)) < chances
    figure = pdereg.Model(unit_box(4), family="binomial").fit(sites, z, lam=1).plot(limits=(0, 1))
    if comm.rank == 0:
        np.testing.assert_allclose(
            artist(figure.axes[0], "data").get_array(), z.reshape(300, 20).mean(axis=0)
        )


def test_slices_show_the_rows_near_them(comm):
    points, z, _ = sample(400, dim=3)
    figure = pdereg.Model(unit_box(3, 3)).fit(points, z, lam=0.01).plot()
    if comm.rank == 0:
        near = np.abs(points[:, 2] - 0.5) <= 0.04
        np.testing.assert_allclose(artist(figure.axes[1], "data").get_offsets(), points[near, :2])


def test_a_diagonal_diffusion_is_drawn_east_and_north(comm):
    degrees = POINTS * [360, 160] - [180, 80]
    figure = pdereg.Model(pdereg.Domain.globe(3000), pdereg.PDE([4, 1])).fit(degrees, Z, lam=1e6).plot()
    if comm.rank == 0:
        ellipses = artist(figure.axes[0], "diffusion")
        np.testing.assert_allclose(ellipses.get_widths(), 2 * ellipses.get_heights())
        np.testing.assert_allclose(ellipses.get_angles() % 180, 0, atol=1e-9)
