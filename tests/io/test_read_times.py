"""Time in its usual spellings."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from nds_jax.data.read import read, read_like
from nds_jax.errors import InputError
from nds_jax.io.times import parse_time

OPTIONS = {"prices": "p1,p2", "quantities": "q1,q2", "time": "t"}
DAYS = pd.to_datetime(["2019-12-30", "2020-01-06", "2020-01-13"])
QUARTERS = pd.period_range("2019Q4", periods=3, freq="Q")


def frame(times):
    return pd.DataFrame({"t": times, "p1": 1.0, "p2": 2.0, "q1": 1.0, "q2": 1.0})[::-1]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y", "%d%b%Y", "%d-%b-%y",
        "%B %d, %Y", "%a, %d %b %Y", "%Y-%m-%dT00:00:00Z", "%m/%d/%Y 12:00 AM", "%y/%m/%d", "%d%m%y", "%m%d%Y",
        "%d%b%Y:00:00:00", "%Y-%m-%d 00:00:00 EST", "%G-W%V-%u", "%Y年%m月%d日", "Week Ending %m-%d-%y",
        "1 w/e %m/%d/%y", "%a %b %d 00:00:00 %Y",
    ],
)  # fmt: skip
def test_dates(spelling):
    written = DAYS.strftime(spelling)
    panel = read(frame(written), **OPTIONS, test_from=written[1])
    assert list(panel.keys.t) == ["2019-12-30", "2020-01-06", "2020-01-13"]
    assert_array_equal(panel.period, date(2019, 12, 30).toordinal() + np.array([0, 7, 14]))
    assert_array_equal(panel.is_test, [False, True, True])


@pytest.mark.parametrize(
    ("times", "test_from", "step"),
    [
        (DAYS, DAYS[1], 7),
        (DAYS.tz_localize("Asia/Tokyo"), "2020-01-06", 7),
        (DAYS.date, 2020, 7),
        (["2019-W52", "2020-W01", "2020-W02"], "2020w1", 7),
        (QUARTERS, "Q1 2020", 1),
        (["Q4 2019", "2020-q1", "2Q20"], "2020Q1", 1),
        (QUARTERS.to_timestamp(), "2020Q1", 1),
        (["Dec-19", "2020-01", "2020m2"], "January 2020", 1),
        (["2019-12-31", "2020-01-31", "2020-02-29"], "2020-01", 1),
        ([-1.0, 0.0, 1.0], 0, 1),
        (["Week 9", "Week 10", "Week 11"], "week 10", 1),
        (["FY19 W52", "FY20 W01", "FY20 W02"], "FY20 W01", 7),
        ([201912, 202001, 202002], 202001, 1),
        ([1219, 120, 220], "2020-01", 1),
        (["5219", "0120", "0220"], "2020-W01", 7),
        (["122021", "012022", "022022"], "2022-01", 1),
        (["27/03/24", "28/03/24", "29/03/24"], "28/03/24", 1),
        ([2001, 2004, 2007], 2004, 3),
        ([45292, 45299, 45306], 45299, 7),
        (["Jan 26", "Feb 02", "Feb 09"], "Feb 02", 7),
    ],
)
def test_periods_are_evenly_spaced(times, test_from, step):
    panel = read(frame(times), **OPTIONS, test_from=test_from)
    assert_array_equal(np.diff(panel.period), [step, step])
    assert_array_equal(panel.is_test, [False, True, True])


def test_stored_quarters_match_written_ones(tmp_path):
    frame(QUARTERS).to_parquet(tmp_path / "a.parquet")
    frame(QUARTERS.to_timestamp()).to_stata(tmp_path / "a.dta", convert_dates={"t": "tq"})
    for name in ("a.parquet", "a.dta"):
        assert_array_equal(read(tmp_path / name, **OPTIONS).period, 4 * 2020 + np.array([-1, 0, 1]))


def test_ambiguous_dates_need_the_flag():
    data = frame(["01/02/2020", "01/03/2020"])
    with pytest.raises(InputError, match=r"ambiguous.*01/03/2020.*`date_order=.dmy.`"):
        read(data, **OPTIONS)
    assert list(read(data, **OPTIONS, date_order="dmy").keys.t) == ["2020-02-01", "2020-03-01"]
    assert list(read(data, **OPTIONS, date_order="mdy").keys.t) == ["2020-01-02", "2020-01-03"]
    with pytest.raises(InputError, match=r"`test_from`.*ambiguous"):
        read(frame(DAYS), **OPTIONS, test_from="06/01/2020")


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["2020-02-28", "2020-02-30"], "not a valid time.*2020-02-30"),
        (["13/01/2020", "01/14/2020"], "not a valid time"),
        (["Dec 22", "Dec 29", "Jan 05", "Jan 12"], "no year"),
        (["Week 51", "Week 52", "Week 1"], "started again"),
        (["FY23 Jul", "FY23 Jan"], "not a valid time"),
        ([2019.1, 2019.11, 2019.12], "not a valid time"),
        (["1222", "1229", "0105", "0112"], "no year"),
        (["H1 2020", "H2 2020"], "not a valid time"),
        (["012023", "022023", "032023"], "ambiguous"),
        (["2020Q1", "2020-04-01"], "Use one kind"),
        (["31/12/47", "31/12/78"], "century"),
    ],
)
def test_bad_times_are_refused(times, message):
    with pytest.raises(InputError, match=message):
        read(frame(times), **OPTIONS)


@pytest.mark.parametrize(
    "spelling", ["%d/%m/%y", "%m/%d/%y", "%y/%m/%d", "%d%m%y", "%y%m%d", "%d%m%Y", "%b %d", "%d %b"]
)
def test_no_spelling_is_put_out_of_order_in_silence(spelling):
    rng, accepted = np.random.default_rng(0), 0
    for step in ["D", "B", "7D", "14D", "MS", "ME"] * 5:
        start = pd.Timestamp("2015-01-01") + pd.Timedelta(days=rng.integers(3000))
        days = pd.date_range(start, periods=rng.choice([8, 30, 150]), freq=step)
        days = days[rng.random(len(days)) >= rng.choice([0, 0.1])]
        try:
            panel = read(frame(days.strftime(spelling)).assign(p1=lambda each: 1 + each.index / 1e3), **OPTIONS)
        except InputError:
            continue
        accepted += 1
        assert (np.diff(panel.prices[:, 0]) > 0).all(), days
    assert accepted >= (25 if "y" in spelling.lower() else 3)


@pytest.mark.parametrize("pattern", ["%d%m%y", "%j of %Y", "%G.%V"])
def test_a_pattern_reads_any_time(pattern):
    written = [text.lstrip("0") for text in DAYS.strftime(pattern)]
    panel = read(frame(written), **OPTIONS, time_format=pattern, test_from=written[1])
    assert (panel.keys.t[0], panel.is_test.sum()) == ("2019-12-30", 2)
    with pytest.raises(InputError, match=r"does not match `time_format.*soon"):
        read(frame([*written, "soon"]), **OPTIONS, time_format=pattern)


def test_periods_compare_across_files():
    fitted = read(frame(["2020-01-01", "2020-02-01", "2020-03-01"]), **OPTIONS)
    later = read_like(frame(["April 1, 2020"]), fitted.layout)
    assert later.period[0] == fitted.period[-1] + 1 == parse_time("2020-04", fitted.layout.time_kind, None)
    with pytest.raises(InputError, match="fitted to dates"):
        read_like(frame([5]), fitted.layout)
