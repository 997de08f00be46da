"""What release 0.1.0 made public stays: names, parameters, flags, exit statuses and the keys of --json.

interface.json was generated at commit 0684897. It lists the members of each module and object, with null
for an attribute and the parameters for a callable; `lam=...` has a default that is free to change. Its
commands list each flag as "-a|--alias", then VALUE or its choices.
New names, flags and trailing optional arguments pass.
"""

import inspect
import json
import re
from importlib import import_module
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from mpi4py import MPI

import pdereg
from pdereg.cli import main

RELEASED = json.loads((Path(__file__).parent / "interface.json").read_text(encoding="utf-8"))
FIT = ["fit", str(pdereg.datasets.path("swiss_rainfall")), "--formula", "rainfall ~ altitude", "--h", "40"]


def spelled(parameter):
    """A parameter as interface.json writes it."""
    if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
        return "*args" if parameter.kind == parameter.VAR_POSITIONAL else "**options"
    default = parameter.default
    if default is parameter.empty:
        return parameter.name
    if default is MPI.COMM_WORLD:
        return f"{parameter.name}=COMM_WORLD"
    if isinstance(default, pdereg.PDE):
        terms = (default.diffusion, default.transport, default.reaction, default.forcing, default.boundary)
        if terms == (1, 0, 0, 0, ()):
            return f"{parameter.name}=PDE()"
    return f"{parameter.name}={default!r}"


def broken_calls(function, released):
    """The ways in which a call that fitted the `released` parameters no longer means the same."""
    parameters = inspect.signature(function).parameters.values()
    now = {spelled(parameter).partition("=")[0]: parameter for parameter in parameters}
    positional = [p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD]
    problems, by_position = [], True
    for position, entry in enumerate(released.split(", ") if released else []):
        name, _, default = entry.partition("=")
        by_position = by_position and not name.startswith("*")
        if name == "*":
            continue
        parameter = now.pop(name, None)
        if parameter is None or parameter.kind == parameter.POSITIONAL_ONLY:
            problems.append(f"{name} is gone")
        elif by_position and positional[position : position + 1] != [name]:
            problems.append(f"{name} has moved")
        elif default and parameter.default is parameter.empty:
            problems.append(f"{name} is now required")
        elif default not in ("", "...") and spelled(parameter) != entry:
            problems.append(f"{entry} is now {spelled(parameter)}")
    required = [name for name, p in now.items() if p.default is p.empty and not name.startswith("*")]
    return problems + [f"{name} is new and required" for name in required]


def broken_members(thing, members):
    problems = []
    for name, parameters in members.items():
        if not hasattr(thing, name):
            problems.append(f"{name} is gone")
        elif parameters is not None:
            problems += [f"{name}: {problem}" for problem in broken_calls(getattr(thing, name), parameters)]
        elif inspect.ismethod(getattr(thing, name)) and not name.startswith("__"):
            problems.append(f"{name} is now a method")
    return problems


def make_objects(path):
    """One of each thing that users hold, under its name in interface.json."""
    rng = np.random.default_rng(0)
    points, depth, times = rng.random((150, 2)), rng.normal(size=150), rng.random(150)
    z = np.sin(4 * points[:, 0]) * np.cos(3 * points[:, 1]) + depth + 0.2 * rng.normal(size=150)
    domain = pdereg.Domain.box([0, 0], [1, 1], 4)
    model = pdereg.Model(domain, pdereg.PDE(diffusion=pdereg.Unknown(), transport=pdereg.Unknown()))
    with pytest.warns(pdereg.FitWarning, match="from its reverse"):  # nothing flows in these data
        fit = model.fit(points, z, depth, cascade_rho=[0.001])
    curve, draws = fit.gcv_curve, fit.draws(3)
    fit.save(path)
    loaded = pdereg.load(path)
    in_time = pdereg.Model(domain, time=pdereg.Splines(3)).fit(points, z, times=times, lam=(1, 1))
    return {
        "Domain": [domain, loaded.domain],
        "Regions": [pdereg.Regions([shapely.box(0, 0, 1, 1)]), pdereg.Regions.from_tags([1])],
        "PDE": [pdereg.PDE()],
        "Dirichlet": [pdereg.Dirichlet(0)],
        "Neumann": [pdereg.Neumann(0)],
        "Robin": [pdereg.Robin(1, 0)],
        "Gridded": [pdereg.Gridded([[0, 1], [0, 1]], np.eye(2))],
        "Scattered": [pdereg.Scattered(points, z)],
        "Unknown": [pdereg.Unknown()],
        "Parameter": [pdereg.Parameter(domain, "growth", (1, 2))],
        "Texture": [pdereg.Texture([0, 0], 1, np.eye(2)[None, None])],
        "Splines": [pdereg.Splines(3)],
        "Parabolic": [pdereg.Parabolic(3)],
        "Model": [model],
        "Fit": [fit, loaded],
        "field": [in_time.at(0.5), draws[0], draws.standard_error_map()],
        "draws": [draws],
        "test": [fit.test(), loaded.test()],
        "cross_validate": [fit.cross_validate(2)],
        "gcv_curve": [curve, loaded.gcv_curve],
        "path entry": [fit.path[0], loaded.path[0]],
        "anisotropy": [fit.anisotropy, loaded.anisotropy],
        "flow": [fit.flow, loaded.flow],
        "brain_fmri": [pdereg.datasets.brain_fmri()],
    }


@pytest.fixture(scope="module")
def objects(tmp_path_factory):
    path = MPI.COMM_WORLD.bcast(tmp_path_factory.mktemp("interface") / "fit.pdereg")
    return make_objects(path)


@pytest.fixture
def run(comm, capsys):
    """Runs the command, and gives every rank its exit status and what rank 0 printed."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, comm.bcast(capsys.readouterr().out)

    return run


def flags_in(help_text):
    """Each flag of a help text, with its choices, whether it takes a value, and its other spellings."""
    flags = {}
    for heading in re.findall(r"^  (-\S+(?: \S+)*)", help_text, re.MULTILINE):
        names = re.findall(r"(?:^|, )(--?[\w-]+)", heading)
        choices = re.search(r"\{(.*?)\}", heading)
        flags |= {
            name: {
                "spellings": names,
                "takes_value": not heading.endswith(names[-1]),
                "choices": choices[1].split(",") if choices else [],
            }
            for name in names
        }
    return flags


@pytest.mark.parametrize(
    ("function", "problems"),
    [
        (lambda a, b=1, *, c=2: None, []),
        (lambda a, b=1, new=0, *, newer=0, c=2: None, []),
        (lambda a, *, c=2: None, ["b is gone"]),
        (lambda a, b=1, *, d=2: None, ["c is gone"]),
        (lambda a, new=0, b=1, *, c=2: None, ["b has moved"]),
        (lambda a, *, b=1, c=2: None, ["b has moved"]),
        (lambda a, b, *, c=2: None, ["b is now required"]),
        (lambda a, b=1, *, c=3: None, ["c=2 is now c=3"]),
        (lambda a, b=1, *, c=2, new: None, ["new is new and required"]),
    ],
)
def test_the_comparison_allows_additions_alone(function, problems):
    assert broken_calls(function, "a, b=1, *, c=2") == problems


@pytest.mark.parametrize("name", RELEASED["modules"])
def test_modules_keep_their_names(name):
    assert broken_members(import_module(name), RELEASED["modules"][name]) == []


@pytest.mark.parametrize("name", ["pdereg", "pdereg.datasets", "pdereg.cli"])
def test_a_star_import_gives_the_names(name):
    assert set(RELEASED["modules"][name]) <= set(import_module(name).__all__)


@pytest.mark.parametrize("name", RELEASED["objects"])
def test_objects_keep_their_members(objects, name):
    for thing in objects[name]:
        assert broken_members(thing, RELEASED["objects"][name]) == []


@pytest.mark.parametrize("name", RELEASED["constructors"])
def test_classes_keep_their_other_constructors(name):
    assert broken_members(getattr(pdereg, name), RELEASED["constructors"][name]) == []


def test_objects_are_of_the_public_classes(objects):
    for name in ("Domain", "Regions", "Fit"):
        assert all(isinstance(thing, getattr(pdereg, name)) for thing in objects[name])
    assert isinstance(objects["brain_fmri"][0], pdereg.datasets.Brain)


@pytest.mark.parametrize(
    ("name", "order"),
    [
        ("brain_fmri", ["voxels", "nodes", "triangles"]),
        ("gcv_curve", ["lam", "gcv", "edf"]),
        ("path entry", ["term", "level", "parameters", "gcv"]),
    ],
)
def test_tuples_unpack_in_the_same_order(objects, name, order):
    for thing in objects[name]:
        assert all(item is getattr(thing, member) for item, member in zip(thing, order, strict=True))


def test_errors_keep_their_bases():
    assert issubclass(pdereg.InputError, ValueError)
    assert issubclass(pdereg.ConvergenceError, RuntimeError)
    assert issubclass(pdereg.FitWarning, UserWarning)


def test_sample_data_keep_their_rows_and_columns():
    for table, rows, columns in [
        (pdereg.datasets.swiss_rainfall(), 467, {"id", "x", "y", "rainfall", "altitude", "train"}),
        (pdereg.datasets.nc_sids(), 100, {"name", "births", "deaths", "geometry"}),
        (pdereg.datasets.brain_fmri().voxels, 45448, {"x", "y", "z", "stat", "inside"}),
    ]:
        assert isinstance(table, pd.DataFrame)
        assert len(table) == rows
        assert columns <= set(table.columns)


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_commands_keep_their_flags(run, command):
    status, text = run(*command.split()[1:], "--help")
    assert status == 0
    flags = flags_in(text)
    for entry in RELEASED["commands"][command]:
        spellings, _, value = entry.partition(" ")
        names = spellings.split("|")
        assert names[0] in flags
        flag = flags[names[0]]
        assert set(names) <= set(flag["spellings"]), entry
        assert flag["takes_value"] == bool(value), entry
        if flag["choices"]:
            assert set(value.split(",")) <= set(flag["choices"]), entry
        elif value not in ("", "VALUE"):
            assert set(value.split(",")) <= set(re.findall(r"\w+", text)), entry


def test_the_version_is_shown(run):
    assert run("--version") == (0, f"pdereg {pdereg.__version__}\n")


def test_the_samples_are_listed(run):
    status, text = run("sample")
    assert status == 0
    assert {"swiss_rainfall", "nc_sids", "brain_fmri"} <= set(re.findall(r"\w+", text))


def test_each_command_takes_its_arguments_in_the_same_order(run, folder):
    data, mesh, saved = folder / "stations.csv", folder / "hull.msh", folder / "rain.pdereg"
    assert run("sample", "swiss_rainfall", "--to", folder)[0] == 0
    assert run("mesh", data, "--around", "--h", 40, "--output", mesh)[0] == 0
    assert (
        run("fit", data, "--formula", "rainfall ~ 1", "--domain", mesh, "--lam", 100, "--save", saved)[0] == 0
    )
    status, text = run("predict", saved, data)
    assert status == 0
    assert pd.read_csv(StringIO(text))["predicted"].count() == 467


def test_bad_input_exits_with_1(run, folder):
    assert run("fit", folder / "absent.csv", "--formula", "z ~ 1")[0] == 1
    assert run("predict", folder / "absent.pdereg", folder / "absent.csv")[0] == 1


@pytest.mark.parametrize(
    "wrong", [["absent"], ["fit"], [*FIT, "--absent"], [*FIT, "--lam", "1", "--rho", "0.5"]]
)
def test_a_wrong_command_line_exits_with_2(run, wrong):
    assert run(*wrong)[0] == 2


@pytest.mark.parametrize(("lam", "criterion"), [("gcv", "gcv"), ("reml", "reml"), ("100", "given")])
def test_json_keeps_its_keys(run, lam, criterion):
    status, text = run(*FIT, "--lam", lam, "--json")
    report = json.loads(text)
    assert (status, report["criterion"]) == (0, criterion)
    assert {key: type(report[key]).__name__ for key in RELEASED["json"]} == RELEASED["json"]
    assert {"nodes", "cells", "measure"} <= set(report["domain"])
