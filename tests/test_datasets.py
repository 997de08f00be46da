import numpy as np
import pytest
import shapely

from pdereg import InputError, datasets

pytestmark = pytest.mark.serial


def test_swiss_rainfall():
    stations = datasets.swiss_rainfall()
    assert list(stations) == ["id", "x", "y", "rainfall", "altitude", "train"]
    assert len(stations) == 467
    assert len(stations[stations.train]) == 100
    assert stations.iloc[0].tolist() == [287, 33.874, 105.361, 184, 754, True]


def test_brain_has_a_closed_surface_around_its_voxels():
    voxels, nodes, triangles = datasets.brain_fmri()
    assert len(voxels) == 45_448
    assert (triangles.min(), triangles.max()) == (0, len(nodes) - 1)
    edges = np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
    assert set(np.unique(edges, axis=0, return_counts=True)[1]) == {2}
    inside = voxels.loc[voxels.inside, ["x", "y", "z"]].to_numpy()
    assert (inside >= nodes.min(axis=0)).all() and (inside <= nodes.max(axis=0)).all()


def test_nc_sids():
    counties = datasets.nc_sids()
    assert list(counties) == ["name", "births", "deaths", "geometry"]
    assert (len(counties), counties.births.sum(), counties.deaths.sum()) == (100, 329_962, 667)
    assert counties.name[0] == "Ashe"
    assert counties.geometry[0].contains(shapely.Point(-81.5, 36.4))


def test_path_finds_files_and_lists_the_choices():
    assert datasets.path("swiss_rainfall") == datasets.path("swiss_rainfall/stations.csv")
    assert datasets.path("brain_fmri/voxels.csv").is_file()
    with pytest.raises(InputError, match=r"'meuse'.*nc_sids/counties\.geojson"):
        datasets.path("meuse")
    with pytest.raises(InputError, match=r"Choose from brain_fmri/surface_nodes\.csv"):
        datasets.path("brain_fmri")
