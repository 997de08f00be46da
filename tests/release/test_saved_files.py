"""Files saved by release 0.1.0 load, and answer as the live fits did. See saved/make_version_1.py."""

import json
from pathlib import Path

import meshio
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from saved.make_version_1 import answers

import pdereg

SAVED = Path(__file__).parents[1] / "saved"
RECORD = json.loads((SAVED / "version_1.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="module", params=["glm", "splines", "parabolic", "regions", "degree_2", "volume"])
def kind(request):
    return request.param


@pytest.fixture
def fit(kind):
    return pdereg.load(SAVED / f"version_1_{kind}.pdereg")


def assert_same(found, recorded, name):
    if isinstance(recorded, dict):
        assert found.keys() == recorded.keys(), name
        for key in recorded:
            assert_same(found[key], recorded[key], f"{name}.{key}")
    elif isinstance(recorded, list):
        assert len(found) == len(recorded), name
        for index, item in enumerate(recorded):
            assert_same(found[index], item, f"{name}[{index}]")
    elif isinstance(recorded, float):
        assert found == pytest.approx(recorded, rel=1e-9, abs=1e-13), name
    else:
        assert found == recorded, name


def test_it_answers_as_the_live_fit_did(fit, kind):
    assert_same(answers(fit, RECORD[kind]["new"]), RECORD[kind]["answers"], kind)


def test_it_can_be_saved_again(fit, kind, folder):
    fit.save(folder / "again.pdereg")
    again = pdereg.load(folder / "again.pdereg")
    assert_same(answers(again, RECORD[kind]["new"]), RECORD[kind]["answers"], kind)


def test_it_can_be_drawn(fit, folder, comm):
    figure = fit.plot(folder / "field.png")
    comm.barrier()
    assert (figure is not None) == (comm.rank == 0)
    assert (folder / "field.png").read_bytes().startswith(b"\x89PNG")


def test_it_can_be_written_on_a_grid(fit, kind, folder, comm):
    fit.write(folder / "grid.csv", grid=4)
    comm.barrier()
    grid = pd.read_csv(folder / "grid.csv")
    points = grid[["x", "y", "z"][: fit.domain.dim]].to_numpy()
    times = grid["time"].tolist() if kind in ("splines", "parabolic") else None
    assert len(np.unique(points, axis=0)) == 4**fit.domain.dim
    assert_allclose(grid["f"], fit.field(points, times), atol=1e-10, equal_nan=False)


def test_it_can_be_written_for_paraview(fit, kind, folder, comm):
    time = RECORD[kind]["new"].get("times", [None])[0]
    fit.write(folder / "field.vtu", times=None if time is None else [time])
    comm.barrier()
    mesh = meshio.read(folder / "field.vtu")
    (values,) = (array for name, array in mesh.point_data.items() if name.split()[0] == "f")
    expected = fit.field(mesh.points[:, : fit.domain.dim], time)
    assert_allclose(values.ravel(), expected, atol=1e-10, equal_nan=False)
