"""Fits with several terms through a file, and into exports."""

import json
import zipfile
from dataclasses import replace
from pathlib import Path

import cases
import meshio
import numpy as np
import pandas as pd
import pytest
from cases import with_unresolved
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from with_terms import NAMES, TABLE, fitted

import pdereg
from pdereg import InputError
from pdereg.base.parallel import on_root
from pdereg.fit import result_of

SAVED = Path(__file__).parents[2] / "saved"


def test_everything_survives_other_numbers_of_ranks(folder, comm):
    result = result_of(fitted())
    own = result.field.basis.points[: result.field.basis.dofs.size]
    fit = with_unresolved(pdereg.Fit(replace(result, chosen="two fields\nby REML")), own @ [1, 10])
    fit.save(folder / "first")
    on_root(comm, lambda: pdereg.load(folder / "first", MPI.COMM_SELF).save(folder / "second"))
    loaded = pdereg.load(folder / "second")
    assert loaded.summary() == fit.summary()
    assert (loaded.lam, loaded.loglik, loaded.aic) == (fit.lam, fit.loglik, fit.aic)
    basis = result_of(loaded).field.basis
    assert_allclose(result_of(loaded).source.unresolved, basis.points[: basis.dofs.size] @ [1, 10])
    new = TABLE[:20].assign(year=np.arange(1995, 2015))
    assert_allclose(loaded.predict(new), fit.predict(new), atol=1e-12)
    for name in NAMES:
        stored, live = loaded.effect(name), fit.effect(name)
        assert_allclose(stored.estimate, live.estimate, atol=1e-12)
        assert_allclose(stored.interval(new[:6]), live.interval(new[:6]), atol=1e-7)
        if not name.startswith("field"):
            assert (stored.plot() is None) == (comm.rank > 0)


def test_the_tension_is_kept():
    assert result_of(pdereg.load(SAVED / "version_2_terms.pdereg")).pde.tension == 5


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("terms", lambda file: file.pop("terms"), "lacks 'terms'"),
        ("terms", lambda file: file["terms"].pop(), "terms do not match"),
        ("terms", lambda file: file["terms"].reverse(), "terms do not match"),
        ("terms", lambda file: file["figures"]["lam"].pop(), "a positive weight for each"),
        ("terms", lambda file: file["figures"].update(lam=[1, 1, 0, 1]), "a positive weight for each"),
        ("terms", lambda file: file["figures"].update(likelihood=3), "damaged"),
        ("terms", lambda file: file["field"].update(unresolved=file["beta"]), "unresolved has the wrong"),
        ("terms", lambda file: file["terms"][0].update(range=file["beta"]), "range has the wrong"),
        ("terms", lambda file: file["terms"][1].update(f=file["beta"]), "f has the wrong"),
        ("terms", lambda file: file["terms"][2].update(coefficients=file["beta"]), "coefficients has the"),
        ("terms", lambda file: file["terms"][2].update(covariances=None), "covariances has the wrong"),
        ("terms", lambda file: file["terms"][3].update(theta={}), "theta does not match"),
        ("terms", lambda file: file["terms"][3].update(sd=1.0), "sd has the wrong"),
        ("time", lambda file: file["terms"][1].update(f=file["field"]["f"]), "f has the wrong"),
        ("time", lambda file: file["terms"][1].pop("unseen"), "lacks 'unseen'"),
    ],
)
def test_damaged_terms_are_refused(folder, comm, kind, change, message):
    def write():
        with (
            zipfile.ZipFile(SAVED / f"version_2_{kind}.pdereg") as old,
            zipfile.ZipFile(folder / "new", "w") as new,
        ):
            document = json.loads(old.read("fit.json"))
            change(document)
            for name in old.namelist():
                new.writestr(name, json.dumps(document) if name == "fit.json" else old.read(name))

    on_root(comm, write)
    with pytest.raises(InputError, match=message):
        pdereg.load(folder / "new")


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
def test_paraview_gets_every_field(folder, comm, suffix):
    fit = fitted()
    fit.write(folder / f"fit{suffix}")
    comm.barrier()
    mesh = meshio.read(folder / f"fit{suffix}")
    names = {"f": "field", "field_1": "field 1", "field_2": "field 2", "field_by_a": "a"}
    assert set(mesh.point_data) == {"g", "prediction", *names}
    for array, name in names.items():
        assert_allclose(mesh.point_data[array].ravel(), fit.effect(name)(mesh.points[:, :2]), atol=1e-10)


def test_a_grid_predicts_with_the_effects(folder, comm):
    fit = pdereg.Model(cases.unit_box(2)).fit_table(TABLE, "z ~ field(by=a)", ("x", "y"), lam=(1, 1))
    fit.write(folder / "fit.csv", grid=3)
    fit.effect("a").write(folder / "slope.csv", grid=3)
    comm.barrier()
    cells = pd.read_csv(folder / "fit.csv")
    assert_array_equal(cells.columns, ["x", "y", "f", "prediction", "a (held at its mean)"])
    assert_allclose(cells.prediction, fit.predict(cells.assign(a=TABLE.a.mean())))
    slope = pd.read_csv(folder / "slope.csv")
    assert_allclose(slope.f, fit.effect("a")(slope))
