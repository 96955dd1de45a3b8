import base64
import dataclasses
import json
import os
import re
import shutil
import subprocess
from html import escape
from importlib.resources import files
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import nds_jax as nds
from nds_jax.report import findings, markup, page, plots, words
from nds_jax.report.tables import to_latex

NAMES = {"coffee": "<b>x</b>", "tea": "=1+1", "juice": "$a_b$", "cola": "_50% & up"}


@pytest.fixture(scope="module")
def found():
    table = pd.read_csv(files("nds_jax") / "example.csv").replace({"drink": NAMES})
    data = nds.read(table, good="drink", price="price", quantity="units", unit="store", time="week", test_from=49)
    return findings.gather(
        nds.fit("logit_iv", data, state="habit", stock="log_share", fixed_effects=True, bootstrap=6), data
    )


@pytest.fixture(scope="module")
def html(found):
    return page.render(found, command="nds-jax fit --data='<i>a.csv'", caveats=["<script>alert(1)</script>"])


def drawn_texts(html):
    """The texts in each figure."""
    images = (ElementTree.fromstring(base64.b64decode(code)) for code in re.findall(r'base64,([^"]+)"', html))
    return [{"".join(text.itertext()) for text in image.findall(".//{*}text")} for image in images]


def test_the_page_leads_with_findings_and_has_every_section(html):
    assert re.findall("<h2>(.*?)</h2>", html) == [
        "Checks", "Findings", "Accuracy", "Elasticities", "Units", "Demand curves", "Habit", "Welfare", "Regularity",
        "Warnings", "Data", "Model", "Reproduce",
    ]  # fmt: skip
    assert "one step ahead" in html


def test_names_stay_text_in_the_page_and_its_figures(html):
    assert not re.search("<(b|i|script)>", html)
    assert all(escape(name) in html for name in NAMES.values())
    with_all_names = [texts for texts in drawn_texts(html) if set(NAMES.values()) <= texts]
    assert len(with_all_names) == 4  # two heatmaps, the long run, and the legend of the response


def test_names_stay_text_in_latex(found):
    latex = to_latex(found.tables()["welfare"])
    assert all(text in latex for text in (r"\$a\_b\$", r"\_50\% \& up", r"\textless{}b\textgreater{}"))


def test_latex_has_no_letter_that_stops_pdflatex():
    latex = to_latex(pd.DataFrame({"good": ["β ≥ 2", "café", "茶"]}))
    assert all(text in latex for text in (r"$\beta$ $\geq$ 2", "café", r"\ifdefined\Umathchar 茶\else {[}U+8336{]}\fi"))


def test_habit_makes_demand_more_elastic_in_the_long_run(found):
    own = found.tables()["long_run"].query("good == with_respect_to")
    assert (own.long_run < own.short_run).all()
    assert ((own.long_run_lower < own.long_run) & (own.long_run < own.long_run_upper)).all()


def test_a_sentence_that_rests_on_a_failed_check_says_so(found):
    failed = dataclasses.replace(found, diagnostics=found.diagnostics.assign(passed=lambda table: table.index > 0))
    for findings_, doubted in ((found, []), (failed, ["Prices", "Units", "Habit", "Welfare"])):
        headlines = page.headlines(findings_)
        assert [topic for topic, text in headlines.items() if "failed check price_variation" in text] == doubted


def test_a_part_that_fails_becomes_a_caveat(found, monkeypatch, tmp_path):
    def refuse(*_):
        raise nds.InputError("Not here.")

    monkeypatch.setattr("nds_jax.questions.accuracy.compare", refuse)
    with pytest.warns(nds.DemandWarning, match="Left out"):
        partial = page.write_report(
            dataclasses.replace(found.fit, replications=None, carryover=None), found.data, tmp_path / "a.html"
        )
    assert partial.comparison is None
    assert partial.tables()["elasticities"][["lower", "upper"]].isna().all(axis=None)
    assert "Not here." in (tmp_path / "a.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("rmse", "kl", "split", "expected"),
    [
        (0.3, 0.1, "test", "held-out rows the ours model loses to rival"),
        (0.1, 0.1, "test", "beats every baseline"),
        (0.1, 0.3, "test", "By KL it loses to rival"),
        (0.2, 0.2, "test", "is level with"),
        (0.1, 0.1, "train", "in-sample"),
    ],
)
def test_the_verdict_is_plain(rmse, kl, split, expected):
    table = pd.DataFrame({"model": ["ours", "rival"], "split": split, "rmse": [rmse, 0.2], "kl": [kl, 0.2]})
    assert expected in " ".join(words.accuracy(table.set_index(["model", "split"])))


def test_a_price_cut_is_worded_as_a_saving():
    line = {"shock": "tea:-5%", "at": "total", "cv": -20.0, "cv_lower": -30.0, "cv_upper": -10.0, "expenditure": 1e3}
    assert "saves consumers 20.0 (95% interval 10.0 to 30.0)" in words.cost(pd.DataFrame([line]))


def test_a_heatmap_of_many_goods_uses_the_given_axes_and_whitens_unsure_cells():
    table, ax = pd.DataFrame(0.1 - np.eye(100)), Figure().add_subplot()
    assert plots.elasticities(table, table - 0.2, table + 0.2, ax=ax) is ax
    assert not ax.texts
    assert np.count_nonzero(ax.images[0].get_array()) == 100


def test_a_long_table_folds():
    shown, folded = markup.table(pd.DataFrame({"value": np.arange(100.0)})).split("<details>")
    assert (shown.count("<td"), folded.count("<td")) == (20, 80)


# A headless window is never narrower than 500 pixels, so the page is measured in a frame.
FRAME = """<body><iframe style="width:360px;border:0" src="report.html" onload="
const page = this.contentDocument;
page.querySelectorAll('details').forEach(each => each.open = true);
document.body.textContent = JSON.stringify({
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  images: [...page.images].map(image => image.naturalWidth),
  requests: this.contentWindow.performance.getEntriesByType('resource').map(entry => entry.name),
})"></iframe>"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on PATH")
def test_in_a_browser_the_page_is_quiet_offline_and_fits_a_phone(html, tmp_path):
    (tmp_path / "report.html").write_text(html, encoding="utf-8")
    (tmp_path / "frame.html").write_text(FRAME)
    command = [
        "chromium", "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
        "--disable-background-networking", "--disable-component-update", "--allow-file-access-from-files",
        "--enable-logging=stderr", f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom",
        *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0), (tmp_path / "frame.html").as_uri(),
    ]  # fmt: skip
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    seen = json.loads(re.search(r"\{.*\}", done.stdout)[0])
    assert seen["overflow"] == 0
    assert len(seen["images"]) > 8 and all(seen["images"])
    # The page's policy would block a request, and the browser would log that to the console.
    assert seen["requests"] == [] and ":CONSOLE" not in done.stderr
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)"', html))
