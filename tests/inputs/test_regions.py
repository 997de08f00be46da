"""Fits to areal data."""

import numpy as np
import pytest
import shapely
from cases import hills, unit_box
from dense import Mesh
from numpy.testing import assert_allclose

from pdereg import PDE, Dirichlet, Domain, FitWarning, InputError, Model, Regions

CENTRES = np.random.default_rng(0).random((40, 2))
DISCS = [shapely.Point(centre).buffer(0.02 + index / 200) for index, centre in enumerate(CENTRES)]
INSIDE = shapely.intersection(DISCS, shapely.box(0, 0, 1, 1))
AREAS = shapely.area(INSIDE)


@pytest.mark.parametrize("degree", [1, 2])
def test_means_and_integrals_are_exact_for_a_linear_field(degree):
    def plane(p):
        return 1 + 2 * p[:, 0] - 3 * p[:, 1]

    means = plane(shapely.get_coordinates(shapely.centroid(INSIDE)))
    fit = Model(unit_box(5), PDE(boundary=Dirichlet(plane)), degree=degree).fit(
        Regions(DISCS), means, lam=1.0
    )
    assert_allclose(fit.residuals, 0, atol=1e-11)
    assert_allclose(fit.predict(Regions(DISCS, "integral")), means * AREAS, atol=1e-11)


def test_integrals_are_means_in_other_units():
    z, model = hills(CENTRES), Model(unit_box(8))
    means, integrals = (
        model.fit(Regions(DISCS), z, lam=1e-4),
        model.fit(Regions(DISCS, "integral"), z * AREAS, lam=1e-4),
    )
    assert_allclose(integrals.field(CENTRES), means.field(CENTRES), atol=1e-9)
    assert integrals.gcv == pytest.approx(means.gcv)
    assert means.deviance == pytest.approx(AREAS @ means.residuals**2)


def test_areal_counts_are_not_weighted_by_area():
    births = np.random.default_rng(1).uniform(50, 500, 40)
    z = np.random.default_rng(2).poisson(births / 50)
    fit = Model(unit_box(8), family="poisson").fit(Regions(DISCS), z, offset=np.log(births), lam=1e9)
    assert_allclose(fit.predict(CENTRES, offset=0), z.sum() / births.sum(), rtol=1e-6)


@pytest.mark.parametrize("bad", [shapely.box(2, 2, 3, 3), shapely.Polygon(), shapely.box(1, 0, 2, 1)])
def test_a_region_that_is_empty_or_outside_is_named(bad):
    regions = Regions([*DISCS[:5], bad], names=[*"abcde", "Atlantis"])
    with pytest.raises(InputError, match=r"\(Atlantis\) are empty or outside"):
        Model(unit_box(4)).fit(regions, np.arange(6), lam=1)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_an_island_that_only_shares_a_region(solver):
    mesh = Mesh(4)
    nodes = np.vstack([mesh.nodes, mesh.nodes / 5 + 2, mesh.nodes / 5 + 3])
    domain = Domain.from_arrays(nodes, np.vstack([mesh.cells + 16 * part for part in range(3)]))
    regions = Regions([*DISCS, shapely.box(1.5, 1.5, 4, 4)])
    with pytest.warns(FitWarning, match="do not determine 1 of the field's levels"):
        fit = Model(domain, solver=solver).fit(regions, np.append(hills(CENTRES), 7), lam=1e-3)
    assert_allclose(fit.field([[2.1, 2.1], [3.1, 3.1]]), 7, atol=1e-6)


def test_sets_of_cells_in_a_volume():
    arrays = unit_box(4, 3).to_arrays()
    domain = Domain.from_arrays(**(arrays or {"nodes": None, "cells": None}))
    centres = domain.comm.bcast(arrays and arrays["nodes"][arrays["cells"]].mean(axis=1))
    groups = np.array_split(np.argsort(centres[:, 0], kind="stable"), 12)
    means = [centres[group, 0].mean() for group in groups]
    fit = Model(domain, PDE(boundary=Dirichlet(lambda p: p[:, 0]))).fit(Regions(groups), means, lam=1.0)
    assert_allclose(fit.residuals, 0, atol=1e-10)
