import pandas as pd
import pytest

from nds_jax.datasets import dominicks_products as rules
from nds_jax.datasets.dominicks import build_panel


@pytest.mark.parametrize(
    ("size", "tablets"),
    [
        ("24 CT", 24), ("4CT", 4), ("100ct.", 100), ("1000 C", 1000), ("2/50 C", 100), ("2-100", 200),
        ("100+50", 150), ("50+15", 65), ("24+6 C", 30), ("24+24C", 48),
    ],
)  # fmt: skip
def test_plain_twin_and_bonus_packs_are_counted(size, tablets):
    assert rules.read_tablets(size) == (tablets, "")


@pytest.mark.parametrize(
    ("size", "reason"),
    [
        (".5 OZ", rules.NOT_TABLETS), ("1.16 O", rules.NOT_TABLETS), (".5OZ.", rules.NOT_TABLETS),
        ("50 + 2", rules.CUT_SIZE), ("2 / 10", rules.CUT_SIZE),
        ("ASST", rules.NO_COUNT), ("1 CT", rules.NO_COUNT), ("0 CT", rules.NO_COUNT), ("", rules.NO_COUNT),
    ],
)  # fmt: skip
def test_a_size_that_cannot_be_read_is_not_guessed(size, reason):
    assert rules.read_tablets(size) == (None, reason)


def test_drops_are_not_tablets_whatever_their_size_says():
    assert rules.read_tablets("15 CT", "ACME INFANT DROPS") == (None, rules.NOT_TABLETS)


@pytest.mark.parametrize(
    ("verdict", "descriptions"),
    [
        ("aspirin", ["ACME ASPIRIN", "acme child aspi", "ANACIN 30 TABS", "BAYER TABS", "B.C. POWDER"]),
        ("acetaminophen", ["ACME NON-ASPIRIN", "ACME NON ASP", "ACME N-ASP", "ACME N/A TABS", "ACME ASPIRIN-FRE"]),
        ("acetaminophen", ["ASPIRIN FREE BAYER", "ANACIN A/F", "ANACIN-3", "A/F EXCEDRIN", "EXCEDRIN P.M.", "MIDOL"]),
        ("ibuprofen", ["EXCEDRIN IB", "MIDOL IB", "MIDOL 200 TABS", "ALEVE", "NON-ASP IBUPROFEN"]),
        (rules.MIXTURE, ["EXCEDRIN CAPLETS"]),
        (rules.UNCLEAR_BRAND, ["BAYER SELECT TABS"]),
        (rules.COLD_REMEDY, ["ADVIL COLD", "TYLENOL SINUS"]),
        (rules.NOT_A_PAIN_TABLET, ["ACME SLEEP AID", "ACME HEATING PAD", "BAYER BACKACHE"]),
        (rules.NO_INGREDIENT, ["ACME PAIN RELIEVER", "ACME X/S CAPLETS ASP", "ACME FIBER", ""]),
    ],
)
def test_an_exception_outranks_its_brand(verdict, descriptions):
    expected = (verdict, "") if verdict in rules.GOODS else (None, verdict)
    assert [rules.read_ingredient(text) for text in descriptions] == [expected] * len(descriptions)


def test_the_real_list_is_accounted_for(outside_data):
    path = outside_data / "upcana.csv"
    movement = pd.read_csv(path)[["UPC"]].assign(STORE=1, WEEK=1, MOVE=1, QTY=1, PRICE=1, OK=1)
    products = build_panel(movement, path).products
    usable = products["reason"] == ""
    assert len(products) == 641
    assert usable.equals(products["tablets"].notna() & products["ingredient"].notna())
    assert products.loc[usable, "ingredient"].value_counts().to_dict() == {
        "aspirin": 112,
        "acetaminophen": 170,
        "ibuprofen": 135,
    }
    denies_aspirin = products["description"].str.contains("NON.ASP|ASPIRIN.FRE|A/F")
    assert not (products.loc[denies_aspirin, "ingredient"] == "aspirin").any()
    assert not (usable & products["size"].str.contains("O")).any()
