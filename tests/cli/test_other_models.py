"""Quantiles, densities, components and networks from the command, against the library."""

import io

import cases
import meshio
import numpy as np
import pandas as pd
import pytest
import shapely

import pdereg
from pdereg.base.parallel import on_root

MESH = "--domain square.geojson --h 0.2"


@pytest.fixture
def table(folder, comm, monkeypatch):
    points, z, covariates = cases.sample(80)
    table = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": z, "a": covariates[:, 0]})
    monkeypatch.chdir(folder)
    on_root(comm, lambda: table.to_csv("data.csv", index=False))
    on_root(comm, lambda: (folder / "square.geojson").write_text(shapely.to_geojson(shapely.box(0, 0, 1, 1))))
    return table


def square():
    return pdereg.Domain.from_polygon("square.geojson", 0.2)


def predicted(run, line):
    status, out, err = run(f"predict {line}")
    assert (status, err) == (0, "")
    return pd.read_csv(io.StringIO(out))


def test_quantiles(table, run, report):
    found = report(
        f"fit data.csv --formula 'z ~ a' {MESH} --quantile 0.2,0.8 --lam 0.1 --save q --fitted rows.csv"
    )
    model = pdereg.Model(square(), family="quantile", quantile=[0.2, 0.8])
    fits = model.fit_table(table, "z ~ a", ("x", "y"), lam=0.1)
    assert [one["quantile"] for one in found["quantiles"]] == [0.2, 0.8]
    assert pd.read_csv("rows.csv")[["fitted_0.2", "fitted_0.8"]].to_numpy() == pytest.approx(fits.fitted)
    assert predicted(run, "q data.csv")[["predicted_0.2", "predicted_0.8"]].to_numpy() == pytest.approx(
        fits.fitted
    )
    assert "--interval does not go with" in run("predict q data.csv --interval")[2]
    assert report(f"fit data.csv --formula 'z ~ a' {MESH} --family student")["df"] > 3
    assert (
        "--quantile needs --family quantile"
        in run("fit data.csv --formula 'z ~ 1' --family gamma --quantile 0.1")[2]
    )


def test_density(table, run, report):
    found = report(f"density data.csv {MESH} --lam 0.1 --save d --write d.csv")
    density = pdereg.Model(square()).density(table[["x", "y"]], lam=0.1)
    assert (found["n"], found["lam"], found["edf"]) == (80, 0.1, pytest.approx(density.edf))
    rows = predicted(run, "d data.csv --interval")
    assert rows.intensity.to_numpy() == pytest.approx(density.intensity(table))
    assert rows[["intensity_lower", "intensity_upper"]].to_numpy() == pytest.approx(
        density.interval(table, kind="intensity")
    )
    assert pd.read_csv("d.csv").density.mean() == pytest.approx(1, abs=0.02)


def test_components_from_a_wide_or_a_long_table(table, run, report, comm):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(6, 1)) * table.x.to_numpy() + 0.1 * rng.normal(size=(6, 80))
    z[2, :9] = np.nan
    wide = table[["x", "y"]].assign(**{f"s{number}": row for number, row in enumerate(z)})
    on_root(comm, lambda: wide.assign(note="fine").to_csv("wide.csv", index=False))
    on_root(comm, lambda: wide.melt(["x", "y"], var_name="who").dropna().to_csv("long.csv", index=False))
    expected = pdereg.Model(square()).pca(table[["x", "y"]], z, 1, lam=0.01)
    for data in ("wide.csv --subjects s0..s5", "long.csv --subject who --value value"):
        found = report(f"pca {data} {MESH} --components 1 --lam 0.01 --save p --scores scores.csv")
        assert found["subjects"] == list(wide)[2:]
        assert pd.read_csv("scores.csv").score_1.to_numpy() == pytest.approx(expected.scores[:, 0])
    assert predicted(run, "p data.csv").loading_1.to_numpy() == pytest.approx(expected.loadings(table)[:, 0])
    status, _, err = run(f"pca wide.csv {MESH}")
    assert status == 1 and "note" in err


def test_lines_as_the_domain(table, run, report, comm, folder):
    grid = shapely.multilinestrings([[(at, 0), (at, 1)] for at in (0, 0.5, 1)] + [[(0, 0.5), (1, 0.5)]])
    on_root(comm, lambda: (folder / "streets.geojson").write_text(shapely.to_geojson(grid)))
    line = "fit data.csv --formula 'z ~ a' --domain streets.geojson --h 0.1 --lam 1"
    assert report(f"{line} --snap 0.3 --transport 0.5")["domain"] == {
        "nodes": 41,
        "cells": 40,
        "measure": pytest.approx(4),
    }
    assert "with the domain's --snap" in run(line)[2]
    assert "--snap is for a network" in run(f"density data.csv {MESH} --snap 1")[2]
    assert "need no mesh" in run("mesh streets.geojson -o streets.vtu")[2]


def test_a_mesh_of_segments_as_the_domain(table, run, report, comm, folder):
    nodes = [[0.5, 0.5], [0, 0], [1, 0], [1, 1], [0, 1]]
    cross = meshio.Mesh(np.column_stack([nodes, np.zeros(5)]), [("line", [[0, end] for end in range(1, 5)])])
    on_root(comm, lambda: cross.write(folder / "cross.vtu"))
    line = "fit data.csv --formula 'z ~ a' --domain cross.vtu --lam 1"
    assert report(f"{line} --snap 0.4")["domain"]["measure"] == pytest.approx(2 * np.sqrt(2))
    assert "with the domain's --snap" in run(line)[2]
