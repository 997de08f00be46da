"""Saved quantiles, densities and components answer as the live ones did, and damaged ones are refused."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import pdereg
from pdereg.io.saved.archive import read_archive, write_archive

SAVED = Path(__file__).parents[1] / "saved"
EXPECTED = json.loads((SAVED / "other_kinds.json").read_text())
answers = runpy.run_path(str(SAVED / "make_other_kinds.py"))["answers"]


@pytest.mark.parametrize("kind", EXPECTED)
def test_it_answers_as_the_live_one_did_also_when_saved_again(kind, folder):
    loaded = pdereg.load(SAVED / f"version_2_{kind}.pdereg")
    loaded.save(folder / "again")
    for one in (loaded, pdereg.load(folder / "again")):
        assert answers(kind, one) == pytest.approx(np.array(EXPECTED[kind]), rel=1e-5)


@pytest.mark.serial
@pytest.mark.parametrize("kind", EXPECTED)
@pytest.mark.parametrize("damage", [None, "text", [], -np.inf, np.zeros((1, 1)), np.ones(1)])
def test_a_damaged_entry_is_refused(kind, damage, folder):
    document = read_archive(SAVED / f"version_2_{kind}.pdereg")
    for key in set(document) - {"format", "version"}:
        write_archive(folder / "damaged", document | {key: damage})
        with pytest.raises(pdereg.InputError, match="Cannot load"):
            pdereg.load(folder / "damaged")
