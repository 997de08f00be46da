"""A search begins at an earlier fit, and goes on after it was killed."""

import json
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from cases import sample, unit_box
from numpy.testing import assert_allclose

import pdereg
from pdereg import PDE, InputError, Model, Parabolic, Splines, Unknown
from pdereg.base.parallel import from_root, on_root
from pdereg.fit import result_of
from pdereg.solvers.mixed import MixedSmoother

pytestmark = pytest.mark.filterwarnings("ignore::pdereg.FitWarning")

POINTS, _, X = sample(330)
RNG = np.random.default_rng(0)
RIDGES = np.sin(7 * POINTS[:, 0] + 3 * POINTS[:, 1] ** 2) + 0.3 * np.cos(4 * POINTS[:, 1])
TABLE = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "a": X[:, 0], "t": RNG.random(330)}).assign(
    z=RIDGES + 0.15 * RNG.normal(size=330),
    count=RNG.poisson(8 * np.exp(RIDGES) * RNG.gamma(4, 1 / 4, 330)),
    farm=np.arange(330) % 11,
)
XY = ("x", "y")
CASES = {
    "a tensor and a range": ({"pde": PDE(Unknown(), reaction=Unknown())}, "z ~ a", {}),
    "a transport": ({"pde": PDE(transport=Unknown())}, "z ~ 1", {}),
    "a tensor that varies": ({"pde": PDE(Unknown(varying=12))}, "z ~ 1", {}),
    "effects": ({}, "z ~ s(a) + (1 + t|farm)", {}),
    "a dispersion": ({"family": "negative_binomial"}, "count ~ 1", {}),
    "splines": ({"time": Splines(3)}, "z ~ 1", {"times": "t"}),
    "steps": ({"time": Parabolic(np.linspace(0, 1, 4))}, "z ~ 1", {"times": "t"}),
    "the cascade": ({"pde": PDE(Unknown())}, "z ~ 1", {"lam": "gcv"}),
    "cross-validation": ({}, "z ~ 1", {"lam": "cv"}),
}


class KilledError(BaseException):
    pass


@contextmanager
def counting(most=np.inf):
    """A list with an entry for each block of solves. The one after the `most` is killed."""
    calls, smooth = [], MixedSmoother.smooth

    def counted(*arguments, **options):
        if len(calls) >= most:
            raise KilledError
        calls.append(None)
        return smooth(*arguments, **options)

    with mock.patch.object(MixedSmoother, "smooth", counted):
        yield calls


def fitted(case, cells=8, rows=330, **more):
    of_model, formula, options = CASES[case]
    return Model(unit_box(cells), **of_model).fit_table(TABLE[:rows], formula, XY, **options, **more)


@pytest.mark.parametrize("case", list(CASES)[:7])
def test_a_search_begins_at_the_estimates_of_a_saved_fit(case, folder):
    earlier = fitted(case)
    earlier.save(folder / "fit")
    with mock.patch("pdereg.models.regression.estimate", side_effect=KilledError) as estimate:
        with pytest.raises(KilledError):
            fitted(case, cells=11, start=pdereg.load(folder / "fit"))
        plan = estimate.call_args.args[0]
    state = result_of(earlier).source.state
    assert plan.request.start.lam == state.lam and plan.family == state.problem.family
    assert plan.request.start.theta.keys() == state.theta.keys()
    for name, theta in state.theta.items():
        assert_allclose(plan.request.start.theta[name], theta, atol=1e-6)


def test_a_start_from_fewer_rows_on_another_mesh_spares_solves():
    case = "a tensor and a range"
    earlier = fitted(case, cells=7, rows=300)
    with counting() as cold:
        expected = fitted(case)
    with counting() as warm:
        fit = fitted(case, start=earlier)
    assert len(warm) < 0.8 * len(cold)
    assert_allclose(fit.fitted, expected.fitted, atol=0.01)


def test_a_start_moves_nothing_that_was_given_and_may_be_of_another_model():
    earlier = fitted("a tensor and a range")
    model = Model(unit_box(3, 3), PDE(Unknown(), reaction=Unknown()))
    points, z, _ = sample(80, 3)
    assert model.fit(points, z, lam=0.01, start=earlier).lam == 0.01
    plain = Model(unit_box(8))
    assert plain.fit(POINTS, TABLE.z, start=earlier).lam == pytest.approx(
        plain.fit(POINTS, TABLE.z).lam, rel=1e-3
    )
    with pytest.raises(InputError, match="one earlier Fit, but is a str"):
        plain.fit(POINTS, TABLE.z, start="fit.npz")


def test_autofit_keeps_the_model_of_its_start():
    earlier = pdereg.autofit(TABLE[:300], "z ~ 1", XY, domain=unit_box(8))
    fit = pdereg.autofit(TABLE, "z ~ 1", XY, domain=unit_box(8), start=earlier)
    assert fit.parameters.keys() == earlier.parameters.keys() > {"diffusion"}
    assert np.std(fit.fitted - RIDGES) < 0.1


@pytest.mark.parametrize("case", [*CASES, "autofit"])
def test_a_killed_search_goes_on(case, folder):
    def run(**options):
        if case == "autofit":
            return pdereg.autofit(TABLE, "z ~ 1", XY, domain=unit_box(8), **options)
        return fitted(case, **options)

    with counting() as whole:
        expected = run()
    with counting(0.7 * len(whole)), pytest.raises(KilledError):
        run(checkpoint=folder / "search")
    with counting() as rest:
        fit = run(checkpoint=folder / "search")
    assert len(rest) < len(whole)
    assert np.std(fit.fitted - expected.fitted) < 0.02 * np.std(expected.residuals)
    assert_allclose(run(checkpoint=folder / "search").fitted, fit.fitted, atol=1e-4)


def test_a_checkpoint_replaces_no_other_file_and_serves_no_other_fit(folder, comm):
    model, path = Model(unit_box(4)), folder / "search"
    model.fit(POINTS, TABLE.z, checkpoint=path)
    kept = from_root(comm, path.read_text)
    others = [
        lambda: model.fit(POINTS, TABLE.z + 0.01, checkpoint=path),
        lambda: model.fit(POINTS, TABLE.z, lam="gcv", checkpoint=path),
        lambda: Model(unit_box(4), PDE([2, 1])).fit(POINTS, TABLE.z, checkpoint=path),
    ]
    for other in others:
        with pytest.raises(InputError, match="other data or another model"):
            other()
    assert from_root(comm, path.read_text) == kept
    on_root(comm, lambda: (folder / "data.json").write_text("[1, 2]"))
    for bad, message in (
        ("data.json", "left as it is"),
        (".", "left as it is"),
        ("no/folder", "Cannot write"),
    ):
        with pytest.raises(InputError, match=message):
            model.fit(POINTS, TABLE.z, checkpoint=folder / bad)
    assert from_root(comm, (folder / "data.json").read_text) == "[1, 2]"


DYING = """
import os, signal, sys
from pdereg.base.journal import Step
from pdereg.cli import main
keep, kept = Step.keep, []
def dying(step, reached):
    keep(step, reached)
    kept.append(reached)
    if len(kept) == 3:
        os.kill(os.getpid(), signal.SIGKILL)
Step.keep = dying
main(sys.argv[1:])
"""


@pytest.mark.serial
def test_the_command_is_killed_on_two_ranks_and_goes_on_on_one(folder, monkeypatch, report):
    monkeypatch.chdir(folder)
    TABLE.to_csv("data.csv", index=False)
    line = "fit data.csv --formula z~1 --h 0.1 --diffusion unknown --reaction unknown"
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [mpiexec, "-n", "2", sys.executable, "-c", DYING, *line.split(), "--checkpoint", "search"]
    assert subprocess.run(command, capture_output=True, timeout=300).returncode
    (steps,) = json.loads(Path("search").read_text()).values()
    assert steps[-1]["reached"]["gained"] > 0
    with counting() as whole:
        expected = report(f"{line} --save fit")
    for option in ("--checkpoint search", "--start fit"):
        with counting() as rest:
            found = report(f"{line} {option}")
        assert len(rest) < len(whole)
        assert found["edf"] == pytest.approx(expected["edf"], rel=0.01)
