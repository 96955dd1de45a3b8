"""The Python blocks of each released manual, word for word. They must go on running, so never edit them."""

import pkgutil
from pathlib import Path

import pytest

PAGES = sorted(Path(__file__).parent.glob("*.txt"))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_released_manuals_code_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile(page.read_text(encoding="utf-8"), page.name, "exec"), {"__name__": "__main__"})
    assert capsys.readouterr().out


@pytest.mark.parametrize(
    "name",
    [
        "data.account.account",
        "data.dominicks.build_panel",
        "data.read.read_like",
        "data.rows.Context",
        "models.base.SolvedModel",
        "models.names.MODELS",
        "models.utility.money_metric",
        "report.findings.gather",
        "report.page.write_report",
        "report.plots",
        "report.tables",
    ],
)
def test_a_name_that_a_released_manual_shows_still_imports(name):
    assert pkgutil.resolve_name(f"nds_jax.{name}")
