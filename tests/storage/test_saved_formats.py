"""Files written by each release, with the answers that it gave from them."""

import dataclasses
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from nds_jax.storage import schema
from nds_jax.storage.archive import FORMAT

SAVED = sorted(Path(__file__).with_name("saved").glob("*.nds"))


def test_every_format_has_a_file():
    assert {int(path.stem.split("_")[1]) for path in SAVED} == set(range(1, FORMAT + 1))


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_a_file_answers_as_it_did_and_again_once_saved_anew(path, tmp_path):
    expected = json.loads(path.with_suffix(".json").read_text())
    rtol = 0.01 if "short_moves" in path.name else 1e-9  # their release read each in one sense only
    nds.save(nds.load(path), tmp_path / "anew.nds")
    for fit in map(nds.load, (path, tmp_path / "anew.nds")):
        found = fit.interval(lambda fit: fit.predict(fit.read(pd.DataFrame(expected["table"]))))
        assert_allclose(found.estimate, expected["predicted"], rtol=1e-9)
        assert_allclose(found.upper - found.estimate, expected["upper"] - np.asarray(found.estimate), rtol=rtol)
        if "plan" in expected:
            plan = fit.read(pd.DataFrame(expected["plan"]))
            sales = fit.interval(lambda fit, plan=plan: fit.sales(plan))
            assert_allclose(sales.estimate, expected["sales"][0], rtol=1e-9)
            assert_allclose(sales[1:], expected["sales"][1:], rtol=rtol)


def test_short_moves_are_read_in_both_senses_so_curvature_does_not_widen_an_interval():
    path = SAVED[0].with_name("format_3_short_moves.nds")
    fit = nds.load(path)
    fit = dataclasses.replace(fit, params=fit.replications.centre)
    data = fit.read(pd.DataFrame(json.loads(path.with_suffix(".json").read_text())["table"]))
    centre = fit.predict(data).iloc[0, 0]

    def straight_and_bent(fit):
        change = fit.predict(data).iloc[0, 0] - centre
        return change, change + 1e5 * change**2

    straight, bent = fit.interval(straight_and_bent).upper
    assert bent == pytest.approx(straight, rel=0.01)


def test_what_an_older_file_only_warned_of_is_withheld():
    path = SAVED[0].with_name("format_3_pooled_instruments.nds")
    fit = nds.load(path)
    data = fit.read(pd.DataFrame(json.loads(path.with_suffix(".json").read_text())["table"]))
    with pytest.warns(nds.DemandWarning, match="instruments are weak"):
        assert fit.elasticities(data).marshallian.isna().all(axis=None)


def test_an_older_file_keeps_its_index_and_learns_its_step_of_time():
    fit = nds.load(SAVED[0].with_name("format_3_units.nds"))
    assert (fit.model.index, fit.layout.time_step) == ("stone", 1)


def test_truncated_and_newer_files_are_refused(tmp_path):
    (tmp_path / "cut.nds").write_bytes(SAVED[0].read_bytes()[:2000])
    with pytest.raises(nds.InputError, match="cut short"):
        nds.load(tmp_path / "cut.nds")
    with zipfile.ZipFile(tmp_path / "new.nds", "w") as archive:
        archive.writestr("fit.json", '{"format": 99}')
    with pytest.raises(nds.InputError, match="newer"):
        nds.load(tmp_path / "new.nds")


def rewritten(tmp_path, keys, change):
    """A file with right checksums, in which the value under these keys has been changed."""
    with zipfile.ZipFile(SAVED[-1]) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(members["fit.json"])
    holder, keys = header, ("fit", *keys)
    for key in keys[:-1]:
        holder = holder[key]["dict"]
    value = holder[keys[-1]]
    if isinstance(value, dict) and "array" in value:
        name, content = f"{value['array']}.npy", io.BytesIO()
        np.save(content, change(np.load(io.BytesIO(members[name]))))
        members[name] = content.getvalue()
    else:
        holder[keys[-1]] = change(value)
    with zipfile.ZipFile(tmp_path / "changed.nds", "w") as archive:
        for name, content in (members | {"fit.json": json.dumps(header)}).items():
            archive.writestr(name, content)
    return tmp_path / "changed.nds"


@pytest.mark.parametrize(
    ("keys", "change"),
    [
        (("params", "slopes"), lambda array: array * np.nan),
        (("params", "alpha"), lambda array: array + np.inf),
        (("params", "slopes"), lambda array: array[:, :-1]),
        (("params", "alpha"), lambda array: array.astype(str)),
        (("params",), lambda _: None),
        ((), lambda fit: {"dict": {key: part for key, part in fit["dict"].items() if key != "failures"}}),
        (("calibration", "basket"), lambda array: array * np.nan),
        (("calibration",), lambda _: []),
        (("resamples", "params", "alpha"), lambda array: array[1:]),
        (("quantities", "coefficients", "levels"), lambda array: array[1:]),
        (("quantities", "unit_prices"), lambda array: array * np.nan),
        (("resamples", "quantities", "levels"), lambda array: array * np.nan),
        (("price_range",), lambda array: array * np.nan),
        (("labels", "goods"), lambda _: 4),
        (("settings", "model"), lambda _: {"dict": {"index": "none such"}}),
        (("usual", "past"), lambda array: array[1:]),
        (("failures",), lambda _: {"tuple": [{"dict": {"check": 1, "passed": 0, "message": ""}}]}),
        (("metrics",), lambda _: "table"),
        (("notes",), lambda _: [{"array": 0}] * 400),
    ],
)
def test_a_file_whose_parts_do_not_agree_gets_one_error(tmp_path, keys, change):
    with pytest.raises(nds.InputError, match=r"^changed\.nds is cut short, damaged"):
        nds.load(rewritten(tmp_path, keys, change))


def test_an_array_is_read_only_once_however_often_it_is_named(tmp_path, monkeypatch):
    path, load, read = rewritten(tmp_path, (), lambda _: [{"array": 0}] * 400), np.load, []
    monkeypatch.setattr(np, "load", lambda *parts, **options: read.append(1) or load(*parts, **options))
    with pytest.raises(nds.InputError, match="damaged"):
        nds.load(path)
    assert len(read) == 1


def test_an_undefined_standard_error_is_no_damage(tmp_path):
    fit = nds.load(rewritten(tmp_path, ("params", "se", "alpha"), lambda array: array * np.nan))
    assert fit.coefficients().query("parameter == 'alpha'")["se"].isna().all()


def test_a_changed_byte_is_refused_or_changes_nothing(tmp_path):
    content, rng, refused = SAVED[-1].read_bytes(), np.random.default_rng(0), 0
    for place in rng.integers(len(content), size=25):
        (tmp_path / "bad.nds").write_bytes(content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :])
        try:
            fit = nds.load(tmp_path / "bad.nds")
        except nds.InputError:
            refused += 1
        else:
            assert_allclose(fit.params["slopes"], nds.load(SAVED[-1]).params["slopes"], rtol=0)
    assert refused > 10


def records(record):
    yield record
    for _, holds in schema.entries(record).values():
        if inner := holds.each if isinstance(holds, schema.Many) else holds:
            yield from records(inner)


def test_the_schema_saves_every_field_and_the_manual_lists_every_key():
    page = (Path(__file__).parents[2] / "docs" / "saved-fits.md").read_text(encoding="utf-8")
    apart = {"settings", "compute", "point_estimate", "allows_plans"}
    for record in (schema.SETTINGS, *records(schema.FIT)):
        fields = getattr(record.kind, "_fields", None) or record.kind.__dataclass_fields__
        assert {name for name, _ in schema.entries(record).values()} == set(fields) - apart
        assert [key for key in record.keys if f"`{key}`" not in page] == []


def test_a_file_saved_today_has_the_keys_of_its_format(tmp_path):
    def keys(value, path=""):
        if not isinstance(value, dict) or "dict" not in value:
            return {path}
        return {key for name, part in value["dict"].items() for key in keys(part, f"{path}/{name}")}

    nds.save(nds.load(SAVED[-1]), tmp_path / "anew.nds")
    kept, anew = (
        keys(json.loads(zipfile.Path(path, "fit.json").read_text())["fit"])
        for path in (SAVED[-1], tmp_path / "anew.nds")
    )
    assert kept == anew
