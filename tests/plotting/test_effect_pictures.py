"""The pictures of terms show their numbers, and those of a fit name its terms."""

import cases
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose
from with_terms import TABLE, fitted

import pdereg
from pdereg import InputError


def drawn(figure, gid):
    return figure.findobj(lambda artist: artist.get_gid() == gid)


def test_a_smooth_has_its_band_and_its_rug(folder, comm):
    effect = fitted().effect("depth", level=0.9)
    figure = effect.plot(folder / "smooth.png", label="metres", limits=(-3, 3))
    expected = (effect.estimate, effect.lower.min(), effect.upper.max())
    assert (figure is None) == (comm.rank > 0)
    if figure is not None:
        band = drawn(figure, "band")[0].get_paths()[0].vertices[:, 1]
        assert_allclose(drawn(figure, "estimate")[0].get_ydata(), expected[0])
        assert_allclose([band.min(), band.max()], expected[1:])
        assert_allclose([line[0, 0] for line in drawn(figure, "rug")[0].get_segments()], np.sort(TABLE.depth))
        assert (figure.axes[0].get_ylabel(), figure.axes[0].get_ylim()) == ("metres", (-3, 3))
        assert (folder / "smooth.png").stat().st_size > 5000


def test_levels_are_sorted_with_their_names():
    effect = fitted().effect("site")
    figure, bounds, estimate = effect.plot(), effect.interval(), effect.estimate
    for column, axes in enumerate(figure.axes if figure else []):
        order = np.argsort(estimate[:, column])
        assert [label.get_text() for label in axes.get_yticklabels()] == effect.x[order].tolist()
        assert_allclose(np.array(drawn(axes, "bars")[0].get_segments())[:, :, 0], bounds[order, column])
    with pytest.raises(InputError, match="holds one panel"):
        effect.plot(ax=Figure().add_subplot())
    with pytest.raises(InputError, match="not an option"):
        effect.plot(cmap="magma")


def test_many_levels_are_a_line_with_some_bars():
    points, z, _ = cases.sample(3000)
    table = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": z, "g": np.arange(3000) // 2})
    fit = pdereg.Model(cases.unit_box(2)).fit_table(table, "z ~ (1|g)", ("x", "y"), lam=(1, 1), trace=4)
    effect = fit.effect("g", draws=5)
    figure, estimate = effect.plot(), effect.estimate
    if figure is not None:
        assert_allclose(drawn(figure, "estimate")[0].get_xdata(), np.sort(estimate))
        assert len(drawn(figure, "bars")[0].get_segments()) == 400
        assert "from 5 draws" in figure.get_supxlabel()


def test_maps_and_charts_name_the_terms():
    fit = fitted()
    figures = [fit.effect("a").plot(), fit.plot(scale="link"), fit.plot(kind="gcv")]
    texts = ["coefficient of a", "adjusted for the covariates and effects", "λ of field 1 = 0.002"]
    for figure, text in zip(figures, texts, strict=True):
        assert figure is None or any(text in one.get_text() for one in figure.findobj(Text))
