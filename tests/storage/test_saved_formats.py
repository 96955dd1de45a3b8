"""Files written by each release, with the answers that it gave from them."""

import json
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from nds_jax.storage.archive import FORMAT

SAVED = sorted(Path(__file__).with_name("saved").glob("*.nds"))


def test_every_format_has_a_file():
    assert {int(path.stem.split("_")[1]) for path in SAVED} == set(range(1, FORMAT + 1))


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_a_file_answers_as_it_did_and_again_once_saved_anew(path, tmp_path):
    expected = json.loads(path.with_suffix(".json").read_text())
    nds.save(nds.load(path), tmp_path / "anew.nds")
    for fit in map(nds.load, (path, tmp_path / "anew.nds")):
        found = fit.interval(lambda fit: fit.predict(fit.read(pd.DataFrame(expected["table"]))))
        assert_allclose([found.estimate, found.upper], [expected["predicted"], expected["upper"]], rtol=1e-9)
        if "plan" in expected:
            plan = fit.read(pd.DataFrame(expected["plan"]))
            assert_allclose(fit.interval(lambda fit, plan=plan: fit.sales(plan)), expected["sales"], rtol=1e-9)


def test_truncated_and_newer_files_are_refused(tmp_path):
    (tmp_path / "cut.nds").write_bytes(SAVED[0].read_bytes()[:2000])
    with pytest.raises(nds.InputError, match="cut short"):
        nds.load(tmp_path / "cut.nds")
    with zipfile.ZipFile(tmp_path / "new.nds", "w") as archive:
        archive.writestr("fit.json", '{"format": 99}')
    with pytest.raises(nds.InputError, match="newer"):
        nds.load(tmp_path / "new.nds")
