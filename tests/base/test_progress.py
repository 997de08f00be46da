import pytest
from cases import sample, unit_box

from pdereg import Model, echo
from pdereg.base import progress


@pytest.mark.parametrize("wanted", [True, False])
def test_rank_zero_shows_progress_when_asked(wanted, comm, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.0)
    monkeypatch.setenv("PDEREG_PROGRESS", str(int(wanted)))
    Model(unit_box(6)).fit(*sample(80))
    echo("done")
    shown = capsys.readouterr()
    assert ("solves" in shown.err) == (wanted and comm.rank == 0)
    assert shown.out == "done\n" * (comm.rank == 0)
