"""A file appears whole or not at all, and no other file or layer is lost."""

import resource
from contextlib import contextmanager

import geopandas as gpd
import h5py
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
from cases import sample, unit_box

from pdereg import InputError, Model, Splines
from pdereg.base.parallel import on_root

POINTS, Z, _ = sample(80)
FORMATS = [".vtu", ".xdmf", ".bp", ".csv", ".parquet", ".tif", ".nc", ".gpkg", ".png", ".pdereg"]


@pytest.fixture(scope="module")
def fit():
    return Model(unit_box(12, crs=32632)).fit(POINTS, Z, lam=0.1)


def write(fit, path):
    if path.suffix in (".png", ".pdereg"):
        (fit.plot if path.suffix == ".png" else fit.save)(path)
    else:
        fit.write(path, **({"resolution": 0.02} if path.suffix in (".tif", ".nc") else {}))


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@contextmanager
def room_for(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_full_disk_is_an_error_on_all_ranks(fit, folder, comm, suffix):
    write(fit, folder / f"map{suffix}")
    comm.barrier()
    before = contents(folder)
    largest = max(len(content) for content in before.values() if content)
    for share in (0.0, 0.3, 0.9):
        with pytest.raises(InputError, match="Cannot write"), room_for(int(share * largest)):
            write(fit, folder / f"map{suffix}")
        comm.barrier()
        assert contents(folder) == before
        comm.barrier()


def test_a_geopackage_keeps_its_other_layers(fit, folder, comm):
    path = folder / "site.gpkg"
    roads = gpd.GeoDataFrame({"name": ["a"]}, geometry=[shapely.LineString(POINTS)], crs=2056)
    on_root(comm, lambda: roads.to_file(path, layer="roads"))
    for _ in range(2):
        fit.write(path)
    assert sorted(pyogrio.list_layers(path)[:, 0]) == ["roads", "site"]
    assert gpd.read_file(path, layer="roads").equals(roads)


def test_a_strangers_arrays_are_not_replaced(fit, folder, comm):
    def simulate():
        with h5py.File(folder / "run.h5", "w") as file:
            file["pressure"] = np.arange(3)

    on_root(comm, simulate)
    before = contents(folder)
    with pytest.raises(InputError, match=r"would overwrite .*run\.h5"):
        fit.write(folder / "run.xdmf")
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("name", "stale"), [("a.tif", "a.tif.ovr"), ("a.nc", "a.nc.aux.xml"), ("a.vtu", "a.vtu.prj")]
)
def test_no_stale_companion_survives(fit, folder, comm, name, stale):
    write(fit, folder / name)
    on_root(comm, (folder / stale).touch)
    write(Model(unit_box(2)).fit(POINTS, Z, lam=0.1), folder / name)
    assert [path.name for path in folder.iterdir()] == [name]


def test_a_shorter_series_leaves_no_steps_of_the_longer(folder):
    timed = Model(unit_box(2), time=Splines(3)).fit(POINTS, Z, times=np.arange(80) % 4, lam=(1, 1))
    for times in ([0, 1, 2], [3]):
        timed.write(folder / "run.pvd", times=times)
    assert sorted(path.name for path in folder.iterdir()) == ["run.pvd", "run_0000.vtu"]


def test_the_command_keeps_its_inputs(run, folder, comm):
    on_root(comm, lambda: pd.DataFrame(POINTS, columns=["x", "y"]).assign(z=Z).to_csv(folder / "rows.csv"))
    assert run(f"mesh {folder}/rows.csv --around --h 0.3 --output {folder}/run_0000.vtu")[0] == 0
    before = contents(folder)
    for output in ("run.pvd", "rows.csv", "./run_0000.vtu"):
        line = f"fit {folder}/rows.csv --formula 'z ~ 1' --lam 1 --domain {folder}/run_0000.vtu"
        status, _, said = run(f"{line} --write {folder}/{output}")
        assert status == 1 and "input" in said
    assert contents(folder) == before


def test_a_fit_does_not_replace_a_layer_of_data(fit, run, folder, comm):
    wells = gpd.GeoDataFrame({"z": Z}, geometry=shapely.points(POINTS), crs=32632)
    on_root(comm, lambda: wells.to_file(folder / "survey.gpkg"))
    with pytest.raises(InputError, match="layer 'survey' is not that of a fit"):
        fit.write(folder / "survey.gpkg")
    on_root(comm, lambda: wells.to_parquet(folder / "wells.parquet"))
    line = f"fit {folder}/wells.parquet --formula 'z ~ 1' --lam 1 --h 0.3 --fitted {folder}"
    assert [run(f"{line}/{name}.gpkg")[0] for name in ("survey", "new", "new")] == [1, 0, 0]
    assert gpd.read_file(folder / "survey.gpkg").equals(wells)
