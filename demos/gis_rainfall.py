"""From GIS files to a GeoTIFF: a border in degrees, a workbook of stations, and an elevation model in UTM.

The three inputs are first made from the Swiss rainfall sample, to stand for your own. Its stations are placed on the
Earth only roughly, the border is drawn around them, and the elevation is interpolated between them.
"""

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from _common import make_parser, timed
from mpi4py import MPI
from scipy.interpolate import RBFInterpolator

import pdereg
from pdereg import echo

options = make_parser(__doc__).parse_args()
border, workbook, elevation, result = (
    options.output / name for name in ("border.shp", "stations.xlsx", "elevation.tif", "rain.tif")
)


def write_inputs():
    sample = pdereg.datasets.swiss_rainfall()
    places = 1000 * (sample[["x", "y"]] - sample[["x", "y"]].mean()).to_numpy() + [435_000, 5_195_000]
    points = gpd.GeoSeries.from_xy(*places.T, crs=32632)
    degrees = points.to_crs(4326)
    stations = pd.DataFrame({"lon": degrees.x, "lat": degrees.y, "rain (mm)": sample["rainfall"] / 10})
    stations.to_excel(workbook, index=False)

    outline = shapely.concave_hull(points.union_all(), 0.15).buffer(6000)
    gpd.GeoSeries([outline], crs=32632).to_crs(4326).to_file(border)

    step = 4000 if options.quick else 1000
    west, south, east, north = np.round(outline.buffer(5000).bounds, -3)
    x, y = np.meshgrid(np.arange(west, east, step) + step / 2, np.arange(north, south, -step) - step / 2)
    heights = RBFInterpolator(places, sample["altitude"], kernel="linear")(
        np.column_stack([x.ravel(), y.ravel()])
    )
    transform = rasterio.Affine(step, 0, west, 0, -step, north)
    with rasterio.open(elevation, "w", "GTiff", *x.shape[::-1], 1, "EPSG:32632", transform, "int16") as file:
        file.write(heights.reshape(x.shape).round(), 1)


if MPI.COMM_WORLD.rank == 0:
    write_inputs()

# Each input keeps its own coordinate system. "local" gives the mesh one in metres that suits the border.
domain = pdereg.Domain.from_polygon(border, h=12_000 if options.quick else 5000, crs="local")
with timed("Fit"):
    fit = pdereg.autofit(
        workbook, "`rain (mm)` ~ height", ("lon", "lat"), domain=domain, covariates={"height": elevation}
    )
echo(fit.summary())

# The map gets the cells of the elevation model, and a band each for the prediction, its error and its interval.
fit.write(result, like=elevation)
fit.plot(options.output / "gis_rainfall.png")

# Read as any GIS would, the cell at each station holds what the fit predicts at that cell's centre.
with rasterio.open(result) as file:
    stations = pd.read_excel(workbook)
    points = gpd.GeoSeries.from_xy(stations["lon"], stations["lat"], crs=4326).to_crs(file.crs)
    rows, columns = np.array(rasterio.transform.rowcol(file.transform, points.x, points.y), dtype=int)
    centres = gpd.GeoDataFrame(geometry=gpd.points_from_xy(*file.xy(rows, columns)), crs=file.crs)
    prediction, error = file.read((1, 2))[:, rows, columns]
    echo(f"\n{result}: {file.width} × {file.height} cells in {file.crs}, with the bands {file.descriptions}")
assert np.allclose(prediction, fit.predict(centres))
assert np.allclose(error, fit.standard_error(centres, centres), rtol=1e-4)
echo(f"At the stations, the standard errors run from {error.min():.1f} to {error.max():.1f} mm.")
