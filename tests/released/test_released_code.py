"""The Python blocks of the released manual (0a2b1ef), word for word. They must go on running, so never edit them."""

import ast
import pkgutil
import re
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
PAGES = sorted(Path(__file__).parent.glob("*.txt"))


def statements(code):
    """Without comments, and without the assertions that today's manual adds."""
    return [ast.dump(node) for node in ast.parse(code).body if not isinstance(node, ast.Assert)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_released_manuals_code_runs(page, tmp_path, monkeypatch, capsys):
    code = page.read_text(encoding="utf-8")
    todays = (ROOT if page.stem == "README" else ROOT / "docs") / f"{page.stem}.md"
    blocks = re.findall(r"^```python\n(.*?)^```", todays.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    if statements("".join(blocks)) == statements(code):
        pytest.skip("today's manual has the same code, which test_docs.py runs")
    monkeypatch.chdir(tmp_path)
    exec(compile(code, page.name, "exec"), {"__name__": "__main__"})
    assert capsys.readouterr().out


@pytest.mark.parametrize(
    "name",
    [
        "data.account.account",
        "datasets.dominicks.build_panel",
        "data.read.read_like",
        "cli.output.Output",
        "models.classic.nonlinear_system.NonlinearSystem",
        "report.price_page.write_price_page",
        "report.side_by_side",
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
