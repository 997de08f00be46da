"""Inputs in any coordinate system give the fit that they would in the domain's."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from cases import messages, sample, unit_box

import pdereg
from pdereg.base.parallel import on_root

UTM = 32632
BOX = shapely.box(499e3, 5099e3, 504e3, 5104e3)


@pytest.fixture(scope="module")
def stations():
    points, z, _ = sample(80)
    return gpd.GeoDataFrame({"z": z}, geometry=gpd.points_from_xy(*(points * 3e3 + [5e5, 51e5]).T), crs=UTM)


@pytest.fixture(scope="module")
def domain():
    return pdereg.Domain.from_polygon(gpd.GeoSeries([BOX], crs=UTM), h=600)


def coordinates(frame):
    return shapely.get_coordinates(frame.geometry)


@pytest.mark.tiny
@pytest.mark.parametrize("crs", [23032, 4326, 3857])
def test_points_are_converted(domain, stations, crs):
    model = pdereg.Model(domain)
    plain = model.fit(coordinates(stations), stations.z, lam=1e4)
    foreign = stations.to_crs(crs)
    for fit in (model.fit(foreign, foreign.z, lam=1e4), model.fit_table(foreign, "z ~ 1", lam=1e4)):
        np.testing.assert_allclose(fit.fitted, plain.fitted, atol=1e-4)
        np.testing.assert_allclose(fit.predict(foreign), fit.predict(stations), atol=1e-4)
    assert domain.contains(foreign).all()


def test_columns_named_as_degrees_are_converted_in_either_order(domain, stations):
    lon, lat = coordinates(stations.to_crs(4326)).T
    table = pd.DataFrame({"Latitude": lat, "Longitude": lon, "z": stations.z})
    expected = pdereg.Model(domain).fit(stations, stations.z, lam=1e4).fitted
    for coords in (("Longitude", "Latitude"), ("Latitude", "Longitude")):
        fit = pdereg.Model(domain).fit_table(table, "z ~ 1", coords, lam=1e4)
        np.testing.assert_allclose(fit.predict(table), expected, atol=1e-4)


def test_points_with_heights_or_as_multipoints_lie_on_the_map(domain, stations):
    model = pdereg.Model(domain)
    expected = model.fit(stations, stations.z, lam=1e4).fitted
    with_heights = stations.force_3d(np.arange(80.0))
    for shapes in (
        with_heights,
        with_heights.to_crs(4326),
        shapely.multipoints(coordinates(stations)[:, None]),
    ):
        table = stations.set_geometry(shapes)
        fit = model.fit_table(table, "z ~ 1", lam=1e4)
        np.testing.assert_allclose(fit.predict(table), expected, atol=1e-4)


def test_heights_make_a_volume_only_if_they_differ(stations):
    level = stations.set_geometry(stations.force_3d(0.0))
    assert pdereg.Domain.around(level, h=900).bounds.shape == (2, 2)
    assert messages(lambda: pdereg.autofit(level, "z ~ 1", degree=1))[0].domain.bounds.shape == (2, 2)
    hilly = stations.force_3d(np.arange(80.0) * 30)
    volume, said = messages(lambda: pdereg.Domain.around(hilly, h=1500))
    assert volume.bounds.shape == (2, 3) and "force_2d" in said
    wells = pd.concat([hilly, hilly.translate(zoff=-500)])
    assert pdereg.Domain.around(wells, h=1500).bounds.shape == (2, 3)


@pytest.mark.parametrize("name", ["survey.gdb", "survey.gdb:wells", "survey.parquet"])
def test_geodatabases_and_geoarrow(name, domain, stations, folder, comm):
    def write():
        stations.to_crs(23032).to_file(folder / "survey.gdb", layer="wells", driver="OpenFileGDB")
        stations.to_crs(23032).to_parquet(folder / "survey.parquet", geometry_encoding="geoarrow")

    on_root(comm, write)
    model = pdereg.Model(domain)
    fit = model.fit_table(f"{folder}/{name}", "z ~ 1", lam=1e4)
    np.testing.assert_allclose(fit.fitted, model.fit(stations, stations.z, lam=1e4).fitted, atol=1e-4)


def test_gml_is_not_read_as_a_table(domain, stations, folder, comm):
    on_root(comm, lambda: stations.to_file(folder / "survey.gml", driver="GML"))
    with pytest.raises(pdereg.InputError, match="GML"):
        pdereg.Model(domain).fit_table(folder / "survey.gml", "z ~ 1")


def test_a_domain_without_a_system_takes_that_of_its_data(stations, folder):
    fit = pdereg.Model(pdereg.Domain.from_polygon(BOX, h=600)).fit_table(stations, "z ~ 1", lam=1e4)
    fit.save(folder / "fit")
    for one in (fit, pdereg.load(folder / "fit")):
        np.testing.assert_allclose(one.predict(stations.to_crs(23032)), fit.fitted, atol=1e-4)


def test_regions_and_borders_are_converted(domain, stations):
    discs = stations[:30].buffer(300)
    fits = [
        pdereg.Model(domain).fit(pdereg.Regions(shapes), stations.z[:30], lam=1e10)
        for shapes in (discs, discs.to_crs(4326))
    ]
    np.testing.assert_allclose(fits[0].fitted, fits[1].fitted, atol=1e-5)
    moved = pdereg.Domain.from_polygon(gpd.GeoSeries([BOX], crs=UTM).to_crs(4326), h=600, crs=UTM)
    np.testing.assert_allclose(moved.bounds.ravel(), BOX.bounds, atol=1.0)


def test_a_domain_keeps_its_system(domain, stations, folder, comm):
    fit = pdereg.Model(domain).fit(stations, stations.z, lam=1e4)
    fit.save(folder / "fit")
    fit.write(folder / "fit.vtu")
    rebuilt = pdereg.Domain.from_arrays(**domain.to_arrays() or {"nodes": None, "cells": None})
    others = [
        domain.refine(),
        pdereg.load(folder / "fit").domain,
        pdereg.Domain.read(folder / "fit.vtu"),
        rebuilt,
    ]
    assert [other.crs.to_epsg() for other in others] == [UTM] * 4
    assert "EPSG:32632" in fit.summary()


@pytest.mark.parametrize(
    ("lon", "lat", "width"), [(8, 47, 4), (180, -17, 8), (-179, 65, 10), (0, 89, 360), (100, 0, 30)]
)
def test_a_local_projection_keeps_distances(lon, lat, width):
    rng = np.random.default_rng(0)
    degrees = np.column_stack(
        [(lon + width * (rng.random(60) - 0.5) + 180) % 360 - 180, lat + rng.uniform(-1, 1, 60)]
    )
    domain = pdereg.Domain.around(degrees, crs="local", h=lambda p: np.full(len(p), 1e5))
    flat = np.column_stack(
        pyproj.Transformer.from_crs(4326, domain.crs, always_xy=True).transform(*degrees.T)
    )
    true = pyproj.Geod(ellps="WGS84").inv(*degrees[:-1].T, *degrees[1:].T)[2]
    np.testing.assert_allclose(np.linalg.norm(np.diff(flat, axis=0), axis=1), true, rtol=2e-3)
    fit = pdereg.Model(domain).fit(degrees, degrees[:, 1], lam=1e6)
    np.testing.assert_allclose(fit.predict(flat), fit.fitted, atol=1e-8)


def test_a_border_cut_at_the_date_line_is_joined():
    halves = gpd.GeoSeries([shapely.box(178, -18, 180, -16), shapely.box(-180, -18, -179, -16)], crs=4326)
    domain = pdereg.Domain.from_polygon(halves, h=40e3, crs="local")
    area = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shapely.box(0, -18, 3, -16).segmentize(0.1))[0]
    assert domain.measure == pytest.approx(area, rel=0.01)
    fit = pdereg.Model(domain).fit([[178.5, -17], [179, -16.5], [179.5, -17.5]], [1.0, 1.0, 1.0], lam=1e9)
    assert fit.predict([[-179.5, -17]]) == pytest.approx(1.0)


@pytest.mark.parametrize("shift", [0, 355])
def test_degrees_are_not_fitted_on_a_plane(shift):
    points, z, _ = sample(40)
    table = pd.DataFrame(points * 10 + [shift, 50], columns=["lon", "lat"])
    model = pdereg.Model(pdereg.Domain.box([shift, 50], [shift + 10, 60], 5))
    with pytest.raises(pdereg.InputError, match=r"degrees.*crs=4326"):
        model.fit(table, z, lam=0.1)
    domain = pdereg.Domain.box([shift, 50], [shift + 10, 60], 5, crs=4326)
    assert domain.measure == pytest.approx(100 * np.cos(np.radians(55)), rel=0.01)
    fit = pdereg.Model(domain).fit(table, z, lam=0.1)
    np.testing.assert_allclose(fit.predict(table[["lat", "lon"]]), fit.fitted)


def test_autofit_projects_degrees(stations):
    fit, said = messages(lambda: pdereg.autofit(stations.to_crs(4326), "z ~ 1", degree=1))
    assert fit.domain.crs.is_projected and "degrees" not in said
    assert "crs='local'" in fit.summary()
    np.testing.assert_allclose(fit.predict(stations), fit.fitted, atol=1e-5)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: unit_box(2, crs="nonsense"), "coordinate system"),
        (lambda: unit_box(2, crs="local"), "from_polygon"),
        (lambda: pdereg.Domain.around([[5e5, 5e6], [6e5, 5e6], [5e5, 6e6]], crs="local"), "longitudes"),
        (lambda: pdereg.Domain.globe(3000).contains([[10, 120]]), "latitude"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(pdereg.InputError, match=words):
        make()
