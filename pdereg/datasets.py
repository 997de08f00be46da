"""Sample data that come with the package. Every rank that calls a function here gets all the rows."""

from __future__ import annotations

import json
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from pdereg.base.arrays import Floats, Integers
from pdereg.base.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

__all__ = [
    "Brain",
    "brain_fmri",
    "equatorial_sst",
    "jason3_wind",
    "london_cycle_hire",
    "nc_sids",
    "path",
    "soho_cholera",
    "swiss_rainfall",
]


class Brain(NamedTuple):
    """Voxels, and a closed surface around them: `nodes` is (m, 3) in mm, `triangles` (t, 3) from 0."""

    voxels: pd.DataFrame
    nodes: Floats
    triangles: Integers


def path(name: str) -> Path:
    """Where a sample file is, such as `path("swiss_rainfall/stations.csv")`.

    The name of a data set that is a single file is enough: `path("swiss_rainfall")`.
    """
    root = Path(str(resources.files("pdereg") / "data"))
    files = sorted(file.relative_to(root).as_posix() for file in root.glob("*/*"))
    matches = [file for file in files if name in (file, *file.split("/"))]
    if len(matches) != 1:
        raise InputError(f"name={name!r} is not a sample file. Choose from {', '.join(matches or files)}.")
    return root / matches[0]


def swiss_rainfall() -> pd.DataFrame:
    """Rain on 8 May 1986 at 467 Swiss stations.

    The columns are `id`, `x` and `y` (km), `rainfall` (0.1 mm), `altitude` (m, read off a 1 km elevation
    model) and `train`, which is true for the 100 stations given to the SIC97 contestants.

    From Dubois, Malczewski and De Cort (2003), *Spatial Interpolation Comparison 97*, EUR 20667 EN, as
    distributed with the R package gstat. Free to use with that citation.
    """
    return _read_csv("swiss_rainfall/stations.csv").astype({"train": bool})


def brain_fmri() -> Brain:
    """A group fMRI map, left against right button press, and a closed surface around the brain.

    `voxels` has 45,448 rows: `x`, `y` and `z` (mm), `stat`, and `inside`, which is true within the surface.
    The values are already smooth and saturate at ±7.94, so fit a subsample and predict the rest.

    NeuroVault image 10426, CC0, as distributed with nilearn. The surface was derived from the data's mask.
    """
    voxels = _read_csv("brain_fmri/voxels.csv").astype({"inside": bool})
    nodes = _read_csv("brain_fmri/surface_nodes.csv").to_numpy(dtype=float, copy=True)
    triangles = _read_csv("brain_fmri/surface_triangles.csv").to_numpy(copy=True)
    return Brain(voxels, nodes, triangles)


def nc_sids() -> pd.DataFrame:
    """Births and sudden infant deaths in the 100 counties of North Carolina (`BIR74`, `SID74`).

    The columns are `name`, `births`, `deaths` and `geometry`, which holds shapely polygons in degrees.

    As distributed with the R package sf (MIT option); analysed in Cressie, *Statistics for Spatial Data*.
    """
    import pandas as pd
    from shapely.geometry import shape

    counties = json.loads(path("nc_sids").read_bytes())["features"]
    return pd.DataFrame(
        {
            "name": [county["properties"]["NAME"] for county in counties],
            "births": [int(county["properties"]["BIR74"]) for county in counties],
            "deaths": [int(county["properties"]["SID74"]) for county in counties],
            "geometry": [shape(county["geometry"]) for county in counties],
        }
    )


def jason3_wind() -> pd.DataFrame:
    """18,973 wind speeds over the sea, along the tracks of the satellite Jason-3.

    The columns are `windspeed` (m/s), `lon` (0 to 360), `lat`, `time` (s) and `test`, which is true in every fifth
    stretch of ten minutes.

    From NOAA, as distributed with the R package GpGp (MIT).
    """
    return _read_csv("jason3_wind/tracks.csv").astype({"test": bool})


def london_cycle_hire() -> pd.DataFrame:
    """742 docking stations: `x` and `y` (m), and the numbers of `bikes` and of `empty` places.

    `path("london_cycle_hire/window.geojson")` has the boroughs around them, which the Thames cuts in two.

    From data.gov.uk, as distributed with the R package spData (CC0).
    """
    return _read_csv("london_cycle_hire/docks.csv")


def equatorial_sst() -> pd.DataFrame:
    """Sea temperatures (°C) at 1,595 sites: `lon`, `lat`, and a column for each month from `2006-04` to `2010-09`.

    `path("equatorial_sst/ocean.geojson")` has the sea around them.

    Met Office OSTIA, as distributed in iris-sample-data. © British Crown copyright, Open Government Licence.
    """
    return _read_csv("equatorial_sst/temperature.csv")


def soho_cholera() -> pd.DataFrame:
    """The `deaths` from cholera at 324 addresses in 1854, with `x` and `y` (m), up to 29 m off the streets.

    `path("soho_cholera/streets.geojson")` has the streets, and `path("soho_cholera/pumps.csv")` the pumps.

    John Snow's map, as distributed with libpysal (BSD-3-Clause, © PySAL Developers).
    """
    return _read_csv("soho_cholera/addresses.csv")


def _read_csv(name: str) -> pd.DataFrame:
    import pandas as pd

    return pd.read_csv(path(name))
