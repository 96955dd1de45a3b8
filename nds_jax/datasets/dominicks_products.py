"""Tablet counts and active ingredients, read from the sizes and descriptions in Dominick's analgesics list."""

import re
from typing import NamedTuple

import pandas as pd

ASPIRIN, ACETAMINOPHEN, IBUPROFEN = GOODS = ("aspirin", "acetaminophen", "ibuprofen")

NOT_A_PAIN_TABLET = "not a pain reliever of the three kinds"
COLD_REMEDY = "cold, sinus or allergy remedy"
MIXTURE = "both aspirin and acetaminophen"
UNCLEAR_BRAND = "brand sold with several ingredients"
NO_INGREDIENT = "description names no known ingredient or brand"
NOT_TABLETS = "not sold as tablets"
CUT_SIZE = "size is cut short"
NO_COUNT = "size gives no tablet count"

_SIZE_WIDTH = 6  # the list cuts sizes here

# The first match decides, so exceptions come before the brands that they contradict. Misspellings are the list's own.
_RULES = (
    (NOT_A_PAIN_TABLET, r"SLEEP|INSOMNIA|SOMINEX|UNISOM|NYTOL|NERVINE|COMPOZ|QUIET WORLD"),
    (NOT_A_PAIN_TABLET, r"VIVARIN|NODOZ|CAFFEDRINE|STAY AWAKE|DRAMAMINE|BONINE|MAREZINE|MOTION SICK"),
    (NOT_A_PAIN_TABLET, r"\bHEAT|DAVOL|\bTHER(MO|$)|ACCU-TEMP|MYOFLEX|MENTHOLATUM|GOLD BOND"),
    (NOT_A_PAIN_TABLET, r"BISMUTH|ALKA MINTS|SELTZER GOLD|PHAZYME|RHEABAN|EQUALACTIN|CYSTEX|URISTAT|\bAZO\b"),
    # Backache pills are magnesium salicylate, even under the name of an ibuprofen or aspirin brand.
    (NOT_A_PAIN_TABLET, r"BACKAC|DOAN'?S|MOMENTU[MN]"),
    (COLD_REMEDY, r"SINUS|SINEX|ALLERG|\bFLU\b|\bCOL(D|$)|HEAD CO|HEAD&C|CHEST|CONGESPIRIN"),
    # Naproxen (Aleve) and ketoprofen (Actron, Orudis) are grouped with ibuprofen, as in the paper.
    (IBUPROFEN, r"\bIBU|\bIB\b|PROFEN|ADVIL|MOTRIN|NUPRIN|MEDIPREN|HALTRAN|M[IY]DOL 200\b|ALEVE|ACTRON|ORUDIS"),
    (ACETAMINOPHEN, r"\bN(ON)?[- ]?ASP|\bASP\w*[- ]FRE|\bA/F\b|\bN/A\b|JOSEPH.*\bNON$|\bACETA"),
    (ACETAMINOPHEN, r"ANACIN[- ]3\b|EXCED?RIN (P[. ]?M\b|DUAL)"),
    (MIXTURE, r"EXCED?RIN|VANQUISH"),
    # The cut at 20 characters can remove the "free" of "aspirin free", so a bare ASP proves nothing either.
    (UNCLEAR_BRAND, r"BAYER SELECT|BUFFERIN NITE|ANACIN PM|ANACIN MAX STR$|ARTHRITIS PAIN FOR|PAIN FORM|ARTH FNDT"),
    (ACETAMINOPHEN, r"\bTYLE|TYLNL|PANADOL|DATRIL|PAMPRIN|PREMSYN|MIDOL|PERCOGESIC|TEMPR[AE]|FEVERALL|LIQUIPRIN"),
    (ASPIRIN, r"\bASPI|\bASPRN|BAYER|BUFFER(IN|ED)|ANACIN|A(SC|CS)RIPTIN|ECOTRIN|EMPIRIN|HALFP?RIN|\bB\.?C\b"),
    (ASPIRIN, r"ENTERIC COATED A|\bCAMA\b|\bCOPE\b"),
)


class Tablets(NamedTuple):
    number: int | None
    reason: str = ""  # why there is no number


class Ingredient(NamedTuple):
    name: str | None
    reason: str = ""  # why there is no name


def read_ingredient(description: str) -> Ingredient:
    """Which of `GOODS` a description names, or the reason that it names none."""
    text = " ".join(description.upper().split())
    verdict = next((verdict for verdict, pattern in _RULES if re.search(pattern, text)), NO_INGREDIENT)
    return Ingredient(verdict) if verdict in GOODS else Ingredient(None, verdict)


def read_tablets(size: str, description: str = "") -> Tablets:
    """Tablets in one item: `100 CT` is 100, the twin pack `2/50 C` is 100, and the bonus pack `100+50` is 150."""
    size = size.strip().upper()
    # Some drops give their millilitres as a count.
    if re.search(r"\d\s*(OZ?|ML)\.?$", size) or re.search(r"\b(DROPS|ELIX\w*|SYR(UP)?|LIQ)\b", description.upper()):
        return Tablets(None, NOT_TABLETS)
    if plain := re.fullmatch(r"(\d+)\s*CT?\.?", size):
        number = int(plain[1])
    elif pack := re.fullmatch(r"(\d+)\s*([-/+])\s*(\d+)\s*(CT?\.?)?", size):
        first, is_bonus, second = int(pack[1]), pack[2] == "+", int(pack[3])
        # A bonus never exceeds its pack, so `100+50` cannot have lost a digit, while `50 + 2` can.
        if len(size) == _SIZE_WIDTH and not pack[4] and (not is_bonus or 10 * second <= first):
            return Tablets(None, CUT_SIZE)
        number = first + second if is_bonus else first * second
    else:
        return Tablets(None, NO_COUNT)
    # `1 CT` means one package, whatever is in it.
    return Tablets(number) if number > 1 else Tablets(None, NO_COUNT)


def label_products(products: pd.DataFrame) -> pd.DataFrame:
    """Adds `tablets`, `ingredient` and `reason` to a table with `description` and `size`.

    Values already in a `tablets` or `ingredient` column stand. `reason` is empty for a product that can be used.
    """
    given = products.reindex(columns=["description", "size", "tablets", "ingredient"])
    labels = []
    for description, size, number, name in given.itertuples(index=False):
        tablets = read_tablets(size, description) if pd.isna(number) else Tablets(int(number))
        ingredient = read_ingredient(description) if pd.isna(name) else Ingredient(name)
        labels.append((tablets.number, ingredient.name, "; ".join(filter(None, (ingredient.reason, tablets.reason)))))
    types = {"tablets": "Int64", "ingredient": "str", "reason": "str"}
    return products.assign(**pd.DataFrame(labels, columns=list(types), index=products.index).astype(types))
