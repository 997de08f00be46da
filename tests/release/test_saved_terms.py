"""Files of version 2 load, and answer as the live fits did. See saved/make_version_2.py."""

import json
from pathlib import Path

import pytest
from saved import make_splines
from saved.make_version_2 import TERMS, answers

import pdereg

SAVED = Path(__file__).parents[1] / "saved"
RECORD = json.loads((SAVED / "version_2.json").read_text(encoding="utf-8"))
SPLINES = json.loads((SAVED / "splines.json").read_text())


def leaves(value, path=""):
    """The numbers and the texts in nested lists and dicts, by where they are."""
    if not isinstance(value, dict | list):
        return {path: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {place: leaf for key, item in items for place, leaf in leaves(item, f"{path}/{key}").items()}


@pytest.mark.parametrize("kind", TERMS)
def test_it_answers_as_the_live_fit_did_also_when_saved_again(kind, folder):
    fit = pdereg.load(SAVED / f"version_2_{kind}.pdereg")
    fit.save(folder / "again.pdereg")
    again = pdereg.load(folder / "again.pdereg")
    recorded = {
        place: pytest.approx(leaf, rel=1e-9, abs=1e-13) if isinstance(leaf, float) else leaf
        for place, leaf in leaves(RECORD[kind]).items()
    }
    assert leaves(answers(fit, TERMS[kind])) == recorded
    assert leaves(answers(again, TERMS[kind])) == recorded


def test_version_1_has_its_field_but_no_likelihood(folder):
    pdereg.load(SAVED / "version_1_glm.pdereg").save(folder / "again.pdereg")
    for path in (SAVED / "version_1_glm.pdereg", folder / "again.pdereg"):
        fit = pdereg.load(path)
        field = fit.effect("field")
        assert (field.edf, field.lam) == (pytest.approx(fit.edf - len(fit.beta)), fit.lam)
        assert field([0.5, 0.5]) == fit.field([0.5, 0.5])
        for name in ("loglik", "aic", "deviance_explained"):
            with pytest.raises(pdereg.InputError, match="Fit the model again"):
                getattr(fit, name)


@pytest.mark.parametrize("version", SPLINES)
def test_formula_splines_keep_their_basis(version):
    said = make_splines.answers(pdereg.load(SAVED / f"version_{version}_formula_splines.pdereg"))
    assert said == {name: pytest.approx(values, rel=1e-7) for name, values in SPLINES[version].items()}
