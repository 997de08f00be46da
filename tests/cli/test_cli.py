"""The command against the library, on clean and untidy files and on bad input."""

import io
import json
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import cases
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import pdereg
from pdereg.base.parallel import from_root, on_root
from pdereg.cli import main
from pdereg.io.tables import read_table

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
FIT = "fit data.csv --formula 'z ~ a' --domain ring.csv --h 0.25"


@pytest.fixture
def table(folder, comm, monkeypatch):
    """Data, which is also in the working folder with a ring around it."""
    points, z, covariates = cases.sample(60)
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"id": [f"{row:03}" for row in range(60)], "x": points[:, 0], "y": points[:, 1]})
    table = table.assign(z=z, a=covariates[:, 0], h=rng.random(60), zone=np.resize([2, 10, 1], 60))
    table = table.assign(n=rng.integers(20, 40, 60), k=rng.integers(5, 15, 60), t=np.arange(60.0))
    table["day"] = pd.date_range("2024-01-01", periods=60)
    monkeypatch.chdir(folder)
    write(comm, "data.csv", table.to_csv(index=False))
    write(comm, "ring.csv", pd.DataFrame(SQUARE, columns=["east", "north"]).to_csv(index=False))
    return table


@pytest.fixture(scope="module")
def square():
    return pdereg.Domain.from_polygon(SQUARE, 0.25)


def write(comm, name, text, encoding="utf-8"):
    on_root(comm, lambda: Path(name).write_text(text, encoding))


def assert_reports(found, fit):
    assert found["names"] == fit.names
    for name in ("lam", "edf", "gcv", "beta"):
        assert_allclose(found[name], getattr(fit, name), rtol=1e-6)


@pytest.mark.parametrize(
    ("line", "model", "options"),
    [
        ("", {}, {}),
        ("--lam reml --degree 2", {"degree": 2}, {"lam": "reml"}),
        ("--lam 0.001,0.3,100 --weights N", {}, {"lam": [0.001, 0.3, 100], "weights": "n"}),
        ("--rho 0.01 --solver iterative --offset 'h / 2'", {}, {"rho": 0.01, "offset": "h / 2"}),
        (
            "--lam 1 --diffusion '2,1;1,2' --transport -1,0.5 --reaction 3 --forcing -2 --dirichlet -1",
            {"pde": pdereg.PDE([[2, 1], [1, 2]], [-1, 0.5], 3, -2, pdereg.Dirichlet(-1))},
            {"lam": 1},
        ),
        ("--lam 0.01 --diffusion unknown", {"pde": pdereg.PDE(pdereg.Unknown())}, {"lam": 0.01}),
        ("--lam 0.1:2 --time day --knots 3", {"time": pdereg.Splines(3)}, {"lam": (0.1, 2), "times": "day"}),
        (
            "--lam 1e-9,0.1,1000:2 --time day --knots 2024-01-01,2024-03-01 --penalty coefficient",
            {"time": pdereg.Splines(["2024-01-01", "2024-03-01"], "coefficient")},
            {"lam": ([1e-9, 0.1, 1000], 2), "times": "day"},
        ),
        (
            "--lam 0.1,2 --time t --parabolic --knots 0,30,60 --initial 0",
            {"time": pdereg.Parabolic([0, 30, 60], 0.0)},
            {"lam": (0.1, 2), "times": "t"},
        ),
    ],
)
def test_options_mean_what_they_do_in_the_library(table, report, square, line, model, options):
    expected = pdereg.Model(square, **model).fit_table(table, "z ~ a", ("x", "y"), **options)
    assert_reports(report(f"{FIT} {line}"), expected)


def test_the_default_domain_the_summary_and_the_outputs(table, run, comm):
    domain = pdereg.Domain.around(table[["x", "y"]], 0.1, 0.3)
    model = pdereg.Model(domain, family="binomial", link="probit")
    fit = model.fit_table(table, "k ~ a + C(zone, Treatment(2))", ("x", "y"), lam=1, trials="n")
    assert run(
        "fit data.csv --formula 'k ~ a + C(zone, Treatment(2))' --margin 0.1 --h 0.3 --lam 1 --family binomial "
        "--link probit --trials n --save fit --fitted rows.csv --write field.vtu --plot map.png"
    ) == (0, fit.summary() + "\n", "")
    comm.barrier()
    rows = read_table("rows.csv", text=["id"])
    assert list(rows.id) == list(table.id)
    assert_allclose(rows[["fitted", "residual"]].T, [fit.fitted, fit.residuals])
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")
    assert pdereg.Domain.read("field.vtu").num_cells == domain.num_cells

    assert_allclose(pd.read_csv(io.StringIO(run("predict fit data.csv")[1])).predicted, fit.predict(table))
    assert run("predict fit data.csv --trials 1 -o out.parquet") == (0, "", "")
    assert_allclose(read_table("out.parquet").predicted, fit.fitted)
    write(comm, "sites.csv", "East;North\n0,5;0,25\n")
    assert run("predict fit sites.csv --field --coords east,north -o out.tsv") == (0, "", "")
    assert_allclose(read_table("out.tsv").field, fit.field([0.5, 0.25]))
    status, _, err = run("predict fit sites.csv --coords east,north")
    assert status == 1
    assert "no column 'n'" in err


def test_predicting_from_fits_made_in_python(table, run, square):
    model, points = pdereg.Model(square), table[["x", "y"]]
    for fit in (
        model.fit(points, table.z, lam=1),
        model.fit(points, table.z, table[["a", "h"]], lam=1),
        model.fit_table(table.astype({"zone": str}), "z ~ zone + C(h > 0.5)", ("x", "y"), lam=1),
    ):
        fit.save("fit")
        assert_allclose(pd.read_csv(io.StringIO(run("predict fit data.csv")[1])).predicted, fit.fitted)


def test_untidy_files_and_other_spellings(table, report, comm):
    line = "--formula 'z ~ . + C(zone) - zone' --domain ring.csv --h 0.25 --lam 1 --weights 'site weight'"
    table = table[["x", "y", "z", "a", "zone", "n"]].rename(columns={"n": "site weight"})
    write(comm, "clean.csv", table.to_csv(index=False))
    untidy = table.rename(columns=lambda name: f" {name.upper()} ").to_csv(index=False, sep=";", decimal=",")
    write(comm, "untidy.csv", f"Rain gauges\n\n{untidy}\n", "utf-8-sig")
    clean, found = report(f"fit clean.csv {line}"), report(f"fit untidy.csv {line}")
    assert (clean["names"], found["beta"]) == (["a", "C(zone)[T.2]", "C(zone)[T.10]"], clean["beta"])


def test_a_transport_from_a_table(table, report, square, comm):
    x, y = np.mgrid[0:1:3j, 0:1:3j].reshape(2, -1)
    write(comm, "wind.csv", pd.DataFrame({"v": -x, "X": x, "Y": y, "u": y, "gust": 1}).to_csv(index=False))

    def wind(points):
        return points[:, ::-1] * [1, -1]

    for prefix, transport in (("", wind), ("unknown:", pdereg.Unknown(wind))):
        model = pdereg.Model(square, pdereg.PDE(transport=transport))
        expected = model.fit_table(table, "z ~ a", ("x", "y"), lam=0.01)
        assert_reports(report(f"{FIT} --lam 0.01 --transport {prefix}wind.csv:u,v"), expected)


def test_features_as_data_and_as_the_domain(table, run, report, square, comm):
    def collection(shapes, **more):
        rows = zip(shapes, table[["z", "a"]].to_dict("records"), strict=False)
        features = [
            {"type": "Feature", "geometry": x.__geo_interface__, "properties": row} for x, row in rows
        ]
        return json.dumps({"type": "FeatureCollection", "features": features, **more})

    corners = np.mgrid[0:3, 0:3].reshape(2, -1) / 3
    boxes = shapely.box(*corners, *(corners + 1 / 3))
    write(comm, "areas.geojson", collection(boxes))
    write(comm, "border.geojson", collection([shapely.Polygon(SQUARE)]))
    line = "--formula 'z ~ a' --domain border.geojson --h 0.25 --lam 0.1"
    model = pdereg.Model(pdereg.Domain.from_polygon("border.geojson", 0.25))
    expected = model.fit(pdereg.Regions(boxes, "integral"), table.z[:9], table.a[:9], lam=0.1)
    assert_reports(report(f"fit areas.geojson {line} --regions integral"), expected)
    assert report("fit areas.geojson --formula 'z ~ 1' --h 0.25 --lam 1")["domain"][
        "measure"
    ] == pytest.approx(1)

    crs = {"type": "name", "properties": {"name": "EPSG:4326"}}
    write(comm, "sites.geojson", collection(shapely.points(table[["x", "y"]]), crs=crs))
    _, out, err = run(f"fit sites.geojson {line} --json")
    assert_reports(json.loads(out), model.fit_table(table, "z ~ a", ("x", "y"), lam=0.1))
    assert not err


@pytest.mark.parametrize("name", ["mesh.msh", "mesh.vtu", "mesh.vtk"])
def test_meshes_are_read_back(table, run, report, name):
    assert run(f"mesh ring.csv --h 0.25 -o {name}")[::2] == (0, "")
    found = report(f"fit data.csv --formula 'z ~ a' --domain {name} --lam 1")
    assert found["gcv"] == pytest.approx(report(f"{FIT} --lam 1")["gcv"], rel=1e-9)
    assert run(f"mesh data.csv --around --coords x,y,h --h 0.6 -o {name}")[0] == 0
    assert pdereg.Domain.read(name).contains(table[["x", "y", "h"]]).all()


def test_tags_survive_and_place_a_dirichlet_value(table, run, report, comm):
    nodes = "".join(f"{k} {x} {y} 0\n" for k, (x, y) in enumerate(SQUARE, 1))
    write(
        comm,
        "tagged.msh",
        '$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n1 7 "south"\n$EndPhysicalNames\n'
        f"$Nodes\n4\n{nodes}$EndNodes\n$Elements\n3\n1 1 2 7 1 1 2\n2 2 2 3 1 1 2 3\n3 2 2 4 2 1 3 4\n$EndElements\n",
    )
    domain = pdereg.Domain.read("tagged.msh")
    model = pdereg.Model(domain, pdereg.PDE(boundary=pdereg.Dirichlet(2.0, "south")))
    expected = model.fit_table(table, "z ~ a", ("x", "y"), lam=1)
    for name, tag in (("copy.msh", "south"), ("copy.vtu", 7)):
        assert run(f"mesh tagged.msh -o {name}")[0] == 0
        line = f"fit data.csv --formula 'z ~ a' --domain {name} --lam 1 --dirichlet 2 --dirichlet-on {tag}"
        assert_reports(report(line), expected)


def test_a_closed_surface_is_filled_or_kept(table, run, report, comm):
    import pyvista

    on_root(comm, lambda: pyvista.Box((0, 1, 0, 1, 0, 1), level=1).triangulate().save("cube.stl"))
    line = "fit data.csv --formula 'z ~ a' --coords x,y,h --domain cube.stl --lam 1"
    assert report(f"{line} --h 0.5")["domain"]["measure"] == pytest.approx(1)
    assert report(f"{line} --surface --outside snap")["domain"]["measure"] == pytest.approx(6)


def test_warnings_are_single_lines_beside_the_json(table, run, comm):
    table.loc[3, "z"], table.loc[4, "x"] = np.nan, 5.0
    write(comm, "data.csv", table.to_csv(index=False))
    status, out, err = run(f"{FIT} --lam 1 --outside drop --json")
    assert (status, json.loads(out)["n"]) == (0, 58)
    assert err.splitlines() == [f"pdereg: warning: {note}" for note in json.loads(out)["warnings"]]
    assert len(err.splitlines()) == 2
    assert "pass --outside drop or snap" in run(FIT)[2]
    assert "the coordinate 'z' is missing or infinite in rows 3," in run(f"{FIT} --coords x,z")[2]


@pytest.mark.parametrize("category", [DeprecationWarning, FutureWarning])
def test_a_library_s_notices_are_no_warnings_of_the_fit(table, run, monkeypatch, category):
    fit_table = pdereg.Model.fit_table

    def with_notices(*arguments, **options):
        warnings.warn("This will change.", category, stacklevel=1)
        warnings.warn("An overflow.", RuntimeWarning, stacklevel=1)
        return fit_table(*arguments, **options)

    monkeypatch.setattr(pdereg.Model, "fit_table", with_notices)
    assert json.loads(run(f"{FIT} --lam 1 --json")[1])["warnings"] == ["An overflow."]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit data.csv", "--formula"),
        ("frobnicate", "invalid choice"),
        ("fit absent.csv --formula 'z ~ a'", "absent.csv: No such file"),
        ("fit data.csv --formula 'z ~ depth'", "no column 'depth'"),
        ("fit ring.csv --formula 'east ~ 1'", "Name the coordinates with --coords"),
        ("fit data.csv --formula 'z ~ ('", "cannot be read"),
        ("fit data.csv --formula 'z ~ a.abs()' --save fit", "cannot be saved"),
        ("fit data.csv --formula 'z ~ a' --domain absent.geojson", "cannot be opened"),
        (f"{FIT} --coords x", "--coords must name 2 or 3"),
        (f"{FIT} --coords x,day", "'day' must hold real numbers"),
        (f"{FIT} --family weibull", "family must be one of"),
        (f"{FIT} --family poisson", "error: the response must be finite and not negative"),
        (f"{FIT} --lam big", "--lam must be"),
        (f"{FIT} --lam 1:2", "the formula has no penalised term"),
        (f"{FIT} --lam 1,2:3", "one number for each weight"),
        (f"{FIT} --lam 1:2:3 --formula 'z ~ s(h)'", "3 weights, but the model has 2"),
        (f"{FIT} --tension -1", "--tension must be"),
        (f"{FIT} --lam -1", "must be a positive number"),
        (f"{FIT} --lam 1 --rho 0.5", "not allowed with"),
        (f"{FIT} --lam 1 --time t", "SPACE:TIME"),
        (f"{FIT} --knots 4", "--knots needs --time"),
        (f"{FIT} --margin 1", "--margin is for a hull"),
        (f"{FIT} --diffusion '1,2;2,1'", "positive definite"),
        (f"{FIT} --transport east", "--transport must be numbers"),
        (f"{FIT} --transport data.csv", "data.csv:u,v"),
        (f"{FIT} --fitted ./data.csv", "would overwrite the input data.csv"),
        (f"{FIT} --save ring.csv", "would overwrite the input ring.csv"),
        (f"{FIT} --write out.csv --fitted out.csv", "would overwrite the output of --write"),
        (f"{FIT} --save absent/fit", "no such folder"),
        (f"{FIT} --save .", "is a folder"),
        (f"{FIT} --plot map.doc", "must end in"),
        ("predict data.csv data.csv", "not a saved fit"),
        ("predict fit data.csv -o data.csv", "would overwrite"),
        ("mesh ring.csv -o mesh.stl", "must end in"),
        ("sample rain", "Choose from swiss_rainfall"),
    ],
)
def test_bad_input_ends_with_one_line(table, run, folder, line, message):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    status, out, err = run(line)
    assert status in (1, 2)
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_the_summary_prints_in_any_locale(table, comm, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(printed := io.BytesIO(), "ascii"))
    assert main(shlex.split(f"{FIT} --lam 1")) == 0
    assert ("λ" in printed.getvalue().decode()) == (comm.rank == 0)


def test_samples_are_copied_but_replace_nothing(table, run, comm):
    names = [line.split()[0] for line in run("sample")[1].splitlines()]
    assert set(names) == {path.parent.name for path in Path(pdereg.__file__).parent.glob("data/*/*")}
    assert run("sample swiss_rainfall") == run("sample swiss_rainfall") == (0, "stations.csv\n", "")
    assert from_root(comm, lambda: len(read_table("stations.csv"))) == 467
    write(comm, "stations.csv", "mine")
    assert run("sample swiss_rainfall")[0] == 1
    assert Path("stations.csv").read_text() == "mine"


@pytest.mark.parametrize("command", ["", "fit --help", "predict --help", "mesh --help", "sample --help"])
def test_help_has_examples(run, command):
    status, out, _ = run(command)
    assert status == 0
    assert "examples:\n  pdereg " in out


@pytest.mark.serial
def test_three_ranks_save_what_one_loads_and_the_reverse(table, square):
    fit = pdereg.Model(square, degree=2).fit_table(table, "z ~ a", ("x", "y"), lam=0.01)
    fit.save("one")
    lines = [shlex.split(f"{FIT} --degree 2 --lam 0.01 --json --save three"), ["predict", "one", "data.csv"]]
    beside = Path(sys.executable).with_name("mpiexec")
    script = f"from pdereg.cli import main; raise SystemExit(sum(map(main, {lines})))"
    command = [beside if beside.exists() else "mpiexec", "-n", "3", sys.executable, "-c", script]
    found, predicted = subprocess.check_output(command, text=True, timeout=200).split("\n", 1)
    assert_reports(json.loads(found), fit)
    assert pdereg.load("three").summary() == fit.summary()
    assert_allclose(pdereg.load("three").predict(table), fit.fitted)
    assert_allclose(pd.read_csv(io.StringIO(predicted)).predicted, fit.fitted)


@pytest.mark.serial
def test_the_module_exits_with_the_status():
    done = subprocess.run([sys.executable, "-m", "pdereg", "fit"], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)


def test_groups_and_the_reason_for_a_switch(table, comm, report):
    points, z, line = cases.tracks()
    holes = pd.DataFrame(
        {"x": points[:, 0], "y": points[:, 1], "z": z, "Hole ID": [f"DH{one}" for one in line]}
    )
    write(comm, "holes.csv", holes.to_csv(index=False))
    fit = "fit holes.csv --formula 'z ~ .' --h 0.05"
    expected = pdereg.Model(pdereg.Domain.around(points, h=0.05)).fit(points, z, lam="cv", groups=line)
    found = report(f"{fit} --lam cv --groups 'hole id'")
    assert (found["criterion"], found["reason"], found["names"]) == ("cv", "", [])
    assert found["lam"] == pytest.approx(expected.lam, rel=1e-4)
    found = report(f"{fit} --groups 'Hole ID'")
    assert found["criterion"] == "cv" and "left-out groups" in found["reason"]


def test_terms_from_the_fit_to_predictions(table, square, report, run, comm):
    table = table.assign(plot=np.resize(["007", "7", "east", "west"], 60))
    write(comm, "data.csv", table.to_csv(index=False))
    formula = "z ~ s(h, k=5) + field(by=a) + (1|zone) + (1|plot)"
    found = report(
        f"fit data.csv --formula '{formula}' --domain ring.csv --h 0.25 --tension 2 --lam 0.1:1:2:3:4 --save fit"
    )
    fit = pdereg.Model(square, pdereg.PDE(tension=2)).fit_table(
        table, formula, ("x", "y"), lam=(0.1, 1, 2, 3, 4)
    )
    assert_reports(found, fit)
    assert found["aic"] == pytest.approx(fit.aic)
    assert_allclose(
        [term["edf"] for term in found["terms"]], [fit.effect(x["name"]).edf for x in found["terms"]]
    )
    new = table[:3].assign(zone=[10, 99, 2], plot=["007", "7", "07"]).drop(columns="z")
    write(comm, "new.csv", new.to_csv(index=False))
    status, out, _ = run("predict fit new.csv")
    assert status == 0
    assert_allclose(pd.read_csv(io.StringIO(out)).predicted, fit.predict(new), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::pdereg.FitWarning")
def test_an_unknown_tension(table, square, run):
    found = json.loads(run(f"{FIT} --tension unknown --lam 0.01 --json")[1])
    model = pdereg.Model(square, pdereg.PDE(tension=pdereg.Unknown()))
    assert found["parameters"] == pytest.approx(
        model.fit_table(table, "z ~ a", ("x", "y"), lam=0.01).parameters, rel=1e-4
    )


def test_auto_is_autofit_and_has_every_output(table, report, comm):
    outputs = "--save fit.pdereg --plot map.png --write grid.csv --fitted rows.csv"
    found = report(f"fit data.csv --formula 'z ~ a' --auto --weights n --seed 2 {outputs}")
    fit = pdereg.autofit(table, "z ~ a", ["x", "y"], weights="n", seed=2)
    assert_reports(found, fit)
    assert "Model(Domain.graded(points" in found["model"] and "solver=" not in found["model"]
    assert found["model"].splitlines()[0] in pdereg.load("fit.pdereg").summary()
    assert_allclose(pd.read_csv("rows.csv").fitted, fit.fitted, atol=1e-5)
    assert pd.read_csv("grid.csv").x.min() > -0.25 > fit.domain.bounds[0, 0]
    assert Path("map.png").stat().st_size > 10_000


@pytest.mark.parametrize("domain", ["--domain ring.csv --h 0.25", "--h 0.25"])
def test_auto_keeps_the_domain_that_is_asked_for(domain, table, run):
    line = f"fit data.csv --formula 'k ~ 1' --family binomial --link probit --trials n {domain} --json"
    automatic, plain = (json.loads(run(f"{line} {choice}")[1]) for choice in ("--auto", "--lam 1"))
    assert automatic["domain"] == plain["domain"] and automatic["link"] == "probit"
    assert "Model(domain," in automatic["model"] and plain["model"] is None


@pytest.mark.parametrize(
    "name",
    ["lam", "rho", "diffusion", "transport", "reaction", "forcing", "tension", "dirichlet", "dirichlet-on"],
)
def test_auto_refuses_what_it_chooses_before_reading_the_data(name, run):
    status, out, err = run(f"fit absent.csv --formula 'z ~ 1' --auto --{name} 0")
    assert (status, out) == (1, "") and f"--{name} does not go with --auto" in err
