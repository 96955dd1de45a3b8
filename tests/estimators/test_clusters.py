"""Clusters follow how the data arose."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import nds_jax as nds
from nds_jax.data.clusters import groupings
from nds_jax.data.splits import validation_rows

COLUMNS = {"prices": "p0,p1,p2", "revenues": "r0,r1,r2"}


def households(seed, places, rows):
    """CES consumers with σ = 2, in `places` that each have their own prices and tastes."""
    rng, place = np.random.default_rng(seed), np.repeat(np.arange(places), rows)
    log_prices = 0.2 * rng.normal(size=(places, 3))[place]
    scores = -log_prices + 0.15 * rng.normal(size=(places, 3))[place] + 0.15 * rng.normal(size=(len(place), 3))
    spending = softmax(scores, axis=1) * rng.lognormal(4, 0.3, (len(place), 1))
    table = pd.DataFrame(np.hstack([np.exp(log_prices), spending]), columns=["p0", "p1", "p2", "r0", "r1", "r2"])
    return table.assign(place=place, week=np.tile(np.arange(rows), places))


def own_prices(fit, data):
    return fit.interval(lambda fit: np.diag(fit.elasticities(data, at="means").marshallian))


def test_intervals_cover_where_a_village_shares_its_prices():
    panels = [nds.read(households(seed, 30, 20), **COLUMNS, market="place", market_prices=True) for seed in range(12)]
    found = [own_prices(*pair) for pair in zip(nds.fit_many("laaids", panels, bootstrap=40), panels, strict=True)]
    assert np.mean([(each.lower < -5 / 3) & (each.upper > -5 / 3) for each in found]) > 0.8


def test_settings_are_validated_on_whole_villages():
    data = nds.read(households(0, 30, 20), **COLUMNS, market="place", market_prices=True)
    held = validation_rows(data)[0]
    assert held.mean() == 0.2
    assert not set(data.market[held]) & set(data.market[~held])


@pytest.mark.parametrize(
    ("markets", "expected"),
    [
        (lambda table: table["place"] // 2, ["market", "time", "cell"]),
        (lambda table: table["place"] // 6, ["unit", "time", "cell"]),
        (lambda table: (table["place"] + table["week"]) % 6, ["unit", "time", "cell"]),
    ],
    ids=["units stay", "two markets", "units move"],
)
def test_a_panel_is_clustered_by_market_where_that_holds_its_units(markets, expected):
    table = households(0, 12, 10).assign(town=markets)
    data = nds.read(table, **COLUMNS, unit="place", time="week", market="town", market_prices=True)
    assert list(groupings(data, None)) == list(groupings(data, "both")) == expected


@pytest.mark.parametrize(("rows", "weight"), [(1, 1.0), (5, 0.0)], ids=["one row", "no weight"])
def test_stores_that_say_nothing_do_not_narrow_an_interval(rows, weight):
    stores = households(0, 120, 1).assign(place=np.arange(120) // 20, week=np.arange(120) % 20, weight=1.0)
    extra = households(1, 60, rows).assign(place=lambda table: table["place"] + 6, weight=weight)
    few, many = (
        nds.read(table, **COLUMNS, unit="place", time="week", weight="weight")
        for table in (stores, pd.concat([stores, extra]))
    )
    widths = []
    for data in (few, many):
        fit = nds.fit("laaids", data, fixed_effects=True, bootstrap=30, resample="unit")
        assert fit.replications.clusters == (6,)
        found = own_prices(fit, few)
        widths.append(found.upper - found.lower)
    assert_allclose(*widths, rtol=0.05)


@pytest.fixture(scope="module")
def counted():
    """Choices at 20 sets of prices, as counts and written out."""
    rng = np.random.default_rng(0)
    prices = np.exp(0.3 * rng.normal(size=(20, 3)))
    table = pd.DataFrame(prices.repeat(3, axis=0), columns=["p_a", "p_b", "p_c"]).assign(choice=list("abc") * 20)
    table["n"] = rng.multinomial(40, softmax(-1.5 * np.log(prices), axis=1)).ravel()
    table.loc[0, "n"] = 0
    return table, table.loc[table.index.repeat(table["n"])].drop(columns="n")


CHOICES = {"prices": "p_a,p_b,p_c", "choice": "choice"}


def test_counts_give_the_intervals_of_the_rows_written_out(counted):
    def found(table, **columns):
        data = nds.read(table, **CHOICES, **columns)
        return own_prices(nds.fit("linear_orth", data, bootstrap=40), data)

    by_count, written, weighted = found(counted[0], frequency="n"), found(counted[1]), found(counted[0], weight="n")
    assert_allclose(by_count, written, rtol=1e-6)
    assert np.all(weighted.upper - weighted.lower > 2 * (written.upper - written.lower))


def test_counts_are_held_out_one_by_one_and_weigh_the_rows_of_a_later_table(counted):
    budgets = nds.read(counted[0], **CHOICES, frequency="n").expenditure, nds.read(counted[1], **CHOICES).expenditure
    np.testing.assert_allclose(*budgets)
    data = nds.read(counted[0], **CHOICES, frequency="n", test_share=0.25)
    assert np.array_equal(data.is_test, nds.read(counted[1], **CHOICES, test_share=0.25).is_test)
    assert any("A count of 0 leaves out 1 row" in note for note in data.notes)
    fit = nds.fit("linear_orth", data)
    assert np.array_equal(fit.read(counted[0]).weight, counted[0]["n"])
    with pytest.raises(nds.InputError, match="fitted with the weights n"):
        fit.read(counted[1])


@pytest.mark.parametrize(("count", "message"), [(1.5, "not a count"), (-1, "not a count"), (1e9, "past the limit")])
def test_what_cannot_be_a_count_is_refused(counted, count, message):
    with pytest.raises(nds.InputError, match=message):
        nds.read(counted[0].assign(n=[count, *counted[0]["n"][1:]]), **CHOICES, frequency="n")
