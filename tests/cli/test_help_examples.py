"""Every example in `--help` runs as it is printed, and gives a sensible result."""

import json
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pandas as pd
import pytest
import rioxarray
import shapely
import xarray as xr
from matplotlib.image import imread

import pdereg
from pdereg.cli import main

pytestmark = pytest.mark.serial

RAIN = "pdereg fit stations.csv --formula 'rainfall ~ altitude' --coords x,y"
SIDS = "pdereg fit counties.geojson --formula 'SID74 ~ 1' --family poisson --offset 'log(BIR74)'"


@pytest.fixture
def files(folder, monkeypatch):
    """The samples, and the files that the examples take to be the user's own."""
    monkeypatch.chdir(folder)
    for name in (
        "swiss_rainfall",
        "nc_sids",
        "brain_fmri",
        "london_cycle_hire",
        "equatorial_sst",
        "soho_cholera",
    ):
        assert main(["sample", name]) == 0
    stations = pd.read_csv("stations.csv")
    border = shapely.concave_hull(shapely.multipoints(stations[["x", "y"]]), 0.3).buffer(4)
    Path("border.geojson").write_text(shapely.to_geojson(border))
    (stations[["x", "y", "altitude"]] + [1, 1, 0]).to_csv("grid.csv", index=False)
    degrees = pd.DataFrame(
        {"lon": stations.x / 76 + 8, "lat": stations.y / 111 + 46, "rain": stations.rainfall}
    )
    degrees[::5].to_excel("rain.xlsx", index=False)
    lon, lat = (np.linspace(one.min() - 1, one.max() + 1, 50) for one in (degrees.lon, degrees.lat))
    heights = xr.DataArray(np.outer(np.sin(3 * lat), np.cos(lon)), {"y": lat, "x": lon})
    heights.rio.write_crs(4326).rio.to_raster("dem.tif")
    _, nodes, triangles = pdereg.datasets.brain_fmri()
    meshio.write("brain.stl", meshio.Mesh(nodes, [("triangle", triangles)]))


def figure(summary, label):
    return float(next(line for line in summary.splitlines() if line.startswith(label)).split()[1])


def rainfall_map(printed):
    assert 100 < figure(printed, "edf") < 200 and 1000 < figure(printed, "σ²") < 2000
    assert imread("rain.png").std() > 0.1


def automatic_map(printed):
    assert "anisotropy, chosen automatically" in printed and 70 < figure(printed, "edf") < 200
    assert imread("rain.png").std() > 0.1


def rainfall_predicted(printed):
    errors = pd.read_csv("predicted.csv").predicted - pd.read_csv("stations.csv").rainfall
    assert np.sqrt(np.mean(errors**2)) < 45


def anisotropy(printed):
    report = json.loads(printed)
    values, vectors = np.linalg.eigh(report["parameters"]["diffusion"])
    assert 3 < values[1] / values[0] < 15 and 70 < report["edf"] < 200 and report["warnings"] == []
    assert np.arctan(vectors[1, 1] / vectors[0, 1]) == pytest.approx(0.88, abs=0.2)


def death_rates(printed):
    fit = pdereg.load("sids.pdereg")
    rates = np.exp(fit.f.x.array)
    assert rates.min() > 1e-4 and rates.max() < 0.01 and rates.max() > 2 * rates.min()
    assert fit.fitted.sum() == pytest.approx(pdereg.datasets.nc_sids().deaths.sum(), rel=0.01)


def brain(printed):
    assert figure(printed, "σ²") < 0.05 * pd.read_csv("voxels.csv").stat.var()


def border_mesh(printed):
    area = shapely.from_geojson(Path("border.geojson").read_text()).area
    domain = pdereg.Domain.read("border.msh")
    assert domain.measure == pytest.approx(area, rel=0.02)
    assert domain.measure / domain.num_cells == pytest.approx(np.sqrt(3) / 4 * 7.5**2, rel=0.4)


def hull_mesh(printed):
    assert pdereg.Domain.read("hull.vtu").contains(pd.read_csv("stations.csv")[["x", "y"]]).all()


def geotiff(printed):
    with rioxarray.open_rasterio("rain.tif") as bands:
        assert bands.rio.crs.is_projected and 100 < bands[0].mean() < 250 and 10 < bands[1].mean() < 100


def sample(printed):
    assert len(pd.read_csv(printed.strip())) == 467


def docks(printed):
    assert figure(printed, "Events") == 742 and 40 < figure(printed, "edf") < 120
    assert imread("docks.png").std() > 0.1


def cholera(printed):
    assert "total weight 392" in printed and "network in 2D" in printed
    assert imread("cholera.png").std() > 0.1


def el_nino(printed):
    scores = pd.read_csv("months.csv", index_col="subject").score_1
    assert scores["2009-11"] > scores["2007-11"] + 50 and "63.2%" in printed
    assert imread("sst.png").std() > 0.1


CHECKS = {
    "pdereg density docks.csv --domain window.geojson --plot docks.png": docks,
    "pdereg density addresses.csv --weights deaths --domain streets.geojson --snap 30 --plot cholera.png": cholera,
    "pdereg pca temperature.csv --coords lon,lat --domain ocean.geojson --scores months.csv --plot sst.png": el_nino,
    "pdereg sample swiss_rainfall": sample,
    f"{RAIN} --save rain.pdereg --plot rain.png": rainfall_map,
    "pdereg predict rain.pdereg stations.csv --output predicted.csv": rainfall_predicted,
    f"{RAIN} --plot rain.png": rainfall_map,
    f"{RAIN} --auto --plot rain.png": automatic_map,
    f"{RAIN} --domain border.geojson --h 7.5 --diffusion unknown --json": anisotropy,
    "pdereg fit rain.xlsx --formula 'rain ~ height' --coords lon,lat --covariate height=dem.tif --auto "
    "--write rain.tif": geotiff,
    f"{SIDS} --save sids.pdereg": death_rates,
    "mpiexec -n 2 pdereg fit voxels.csv --formula 'stat ~ 1' --coords x,y,z --domain brain.stl --outside drop": brain,
    "pdereg predict rain.pdereg grid.csv --output predicted.csv": rainfall_predicted,
    "pdereg mesh border.geojson --h 7.5 --output border.msh": border_mesh,
    "pdereg mesh stations.csv --around --coords x,y --output hull.vtu": hull_mesh,
}


def run(example, capsys):
    words = shlex.split(example)
    capsys.readouterr()
    if words[0] == "pdereg":
        assert main(words[1:]) == 0
        return capsys.readouterr().out
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [mpiexec, *words[1:3], sys.executable, "-m", *words[3:]]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=200).stdout


def test_every_example_has_a_check(capsys):
    shown = set()
    for command in ([], ["fit"], ["density"], ["pca"], ["predict"], ["mesh"], ["sample"]):
        assert main([*command, "--help"]) == 0
        shown |= {line.strip() for line in capsys.readouterr().out.split("examples:")[1].strip().splitlines()}
    assert shown == set(CHECKS)


@pytest.mark.parametrize("example", CHECKS)
def test_example(example, files, capsys):
    if example.startswith("pdereg predict"):
        run(f"{RAIN} --save rain.pdereg", capsys)
    CHECKS[example](run(example, capsys))
