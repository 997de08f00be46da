"""What a notebook shows."""

import json
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
from cases import sample, unit_box

import pdereg

NOTEBOOK = Path(__file__).parents[2] / "demos" / "first_map.ipynb"
HOSTILE = "<script>alert(1)</script>"


def test_html_escapes_what_users_wrote():
    points, z, covariates = sample(60)
    domain = pdereg.Domain(unit_box(4).mesh, tag_names={HOSTILE: (2, 1)})
    model = pdereg.Model(domain)
    fit = model.fit(points, z, {HOSTILE: covariates[:, 0]}, lam=0.01)
    for one in (domain, model, fit, fit.summary(), fit.test()):
        assert "&lt;script&gt;" in one._repr_html_() and "<script" not in one._repr_html_()
    for one in (model.pde, fit.check(), fit.cross_validate(2)):
        assert "<table>" in one._repr_html_()
    assert isinstance(fit.summary(), str) and HOSTILE in json.loads(json.dumps(fit.summary()))


def test_the_other_results_have_tables():
    points, z, _ = sample(60)
    model = pdereg.Model(unit_box(4))
    quantiles = pdereg.Model(model.domain, family="quantile", quantile=[0.25, 0.75]).fit(points, z, lam=0.01)
    components = model.pca(points, np.outer([1, 2, -1, 4], z), components=1, lam=0.01)
    assert "0.25, 0.75" in quantiles._repr_html_()
    assert f"{components.variance_shares[0]:.1%}" in components._repr_html_()
    assert "0.01, given" in model.density(points, lam=0.01)._repr_html_()


@pytest.mark.serial
def test_the_notebook_runs_with_its_tables_pictures_and_progress(folder, monkeypatch):
    monkeypatch.delenv("PDEREG_PROGRESS", raising=False)
    notebook = nbformat.read(NOTEBOOK, 4)
    notebook.cells.insert(
        0, nbformat.v4.new_code_cell("import pdereg; pdereg.base.progress._QUIET_SECONDS = 0")
    )
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": folder}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output["data"] for output in outputs if "data" in output]
    assert any("Log-likelihood" in one.get("text/html", "") for one in shown)
    assert any("image/png" in one for one in shown)
    assert any(" solves in " in output.get("text", "") for output in outputs)
