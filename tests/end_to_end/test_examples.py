"""The README, the manual and the demos still run."""

import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("docs/tutorials/*.md")),
]
DEMOS = sorted((ROOT / "demos").glob("[a-z]*.py"))


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.serial
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples(page, folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    names = {}
    for example in examples(page):
        exec(compile(example, str(page), "exec"), names)
    assert "pdereg" in examples(page)[0]
    assert not re.search(r"\bnan\b", capsys.readouterr().out)


@pytest.mark.serial
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


# A demo's --quick size is too small for a sound fit.
@pytest.mark.filterwarnings("ignore::pdereg.FitWarning")
@pytest.mark.parametrize("demo", DEMOS, ids=lambda demo: demo.name)
def test_demo(demo, folder, comm, monkeypatch, capsys):
    if comm.size > 1 and demo.name not in (
        "brain.py",
        "counts_3d.py",
        "inference_study.py",
    ):
        pytest.skip("the demos that are meant for two ranks stand for the rest")
    monkeypatch.syspath_prepend(demo.parent)
    monkeypatch.setattr(sys, "argv", [demo.name, "--quick", "--output", str(folder)])
    runpy.run_path(str(demo), run_name="__main__")
    comm.barrier()
    assert any(picture.stat().st_size > 5000 for picture in folder.glob("*.png"))
    assert not re.search(r"\bnan\b", capsys.readouterr().out)
