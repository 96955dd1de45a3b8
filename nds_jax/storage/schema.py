"""The keys of a saved fit, each with the attribute that it is read into. `docs/saved-fits.md` says what they hold.

The keys belong to the format, and change only with its number and a migration. The attributes may be renamed freely.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from nds_jax.batch.batch import Calibration, Past
from nds_jax.batch.first_stage import FirstStage
from nds_jax.data.calendar import Calendar
from nds_jax.data.peaks import Peaks
from nds_jax.data.schema import Schema
from nds_jax.estimators.check import Check
from nds_jax.estimators.endings import Ending
from nds_jax.estimators.fitted_system import FittedSystem
from nds_jax.estimators.habit_test.results import Carryover, HabitTest
from nds_jax.estimators.quantities.model import Coefficients, QuantityModel, Wandering
from nds_jax.estimators.quantities.weights import Weights
from nds_jax.estimators.replications import Replications
from nds_jax.estimators.settings import Settings
from nds_jax.io.columns import Columns
from nds_jax.models.base import Labels
from nds_jax.storage.category import Category, CategoryCoefficients


class Record(NamedTuple):
    """A class of ours, saved as a dict. Under each key stands its attribute, alone or with what that holds."""

    kind: type
    keys: Mapping[str, "str | tuple[str, Record | Many]"]


class Many(NamedTuple):
    """A tuple of records, or of plain values."""

    each: Record | None = None


def _same(keys: str, holds: Many | None = None) -> dict[str, Any]:
    """Keys whose attributes have, for now, the same names. One that is renamed gets an entry of its own."""
    return {key: key if holds is None else (key, holds) for key in keys.split()}


SETTINGS = Record(
    Settings,
    _same("model recipe state stock delta recent fixed_effects first_stage trend season time_effects")
    | _same("shrinkage unit_shrinkage smoothing solver steps learning_rate batch_size dropout loss")
    | _same("penalties monotonicity monotonicity_weight symmetry_weight"),
)
_COLUMNS = Record(
    Columns,
    _same("good price quantity revenue expenditure unit time weight cluster expenditure_instrument")
    | _same("product market choice income other_price owner new_owner frequency deflator region strata household_size")
    | _same(
        "prices shares quantities revenues features covariates instruments available cost margin base_price", Many()
    ),
)
_LAYOUT = Record(
    Schema,
    _same("source log_prices log_expenditure price_scale repeats period unbought market_prices no_purchase")
    | _same("keeps_misfits levels instrument_means hausman hausman_weights basket rows_without_choice")
    | _same("usual_budget usual_quantity time_kind time_order time_step coded_year weekday unweighted holidays")
    | _same("unit_values predictor")
    | _same("goods units", Many())
    | {"columns": ("columns", _COLUMNS)},
)
_CALENDAR = Record(Calendar, _same("origin span cycle waves seen periods"))
_FIRST_STAGE = Record(FirstStage, _same("logged levels slopes intercepts scale"))
_CALIBRATION = Record(
    Calibration,
    _same("delta history basket")
    | {"first_stage": ("first_stage", _FIRST_STAGE), "spending_stage": ("spending_stage", _FIRST_STAGE)},
)
_ENDING = Record(Ending, _same("units period past"))
_HISTORY = Record(Ending, _same("units period") | {"past": ("past", Record(Past, _same("history basket age")))})
_HABIT_TEST = Record(
    HabitTest,
    _same("verdict reason p_value placebo stock delta delta_interval half_life half_life_interval")
    | _same("equal_deltas_p_value goods decays"),
)
_CARRYOVER = Record(
    Carryover, _same("stock strength delta digest") | {"test": ("test", _HABIT_TEST), "doubt": "why_withheld"}
)
_COEFFICIENTS = Record(CategoryCoefficients, _same("slopes recent levels long_run") | {"skew": "smearing"})
_CATEGORY = Record(
    Category,
    _same("prices shares dispersion units log_spending usual_index remembers logs_instrument largest_surprise error")
    | _same("endings share_endings spans", Many(_ENDING))
    | {"calendar": ("calendar", _CALENDAR), "coefficients": ("coefficients", _COEFFICIENTS), "doubt": "why_withheld"},
)
_CHECK = Record(Check, _same("check passed message prices quantities together remedy"))
_OF_QUANTITIES = Record(
    Coefficients, _same("levels") | {"weights": ("weights", Record(Weights, _same("shared peaks nests decay own")))}
)
_QUANTITIES = Record(
    QuantityModel,
    _same("log_prices price_range units unit_prices centre scale covariates logs_instrument follows_time")
    | _same("elasticity long_run error")
    | _same("endings spans", Many(_ENDING))
    | {
        "calendar": ("calendar", _CALENDAR),
        "peaks": ("peaks", Record(Peaks, _same("country holidays around step cycle knots"))),
        "coefficients": ("coefficients", _OF_QUANTITIES),
        "wandering": ("wandering", Record(Wandering, _same("decay gain spread limit"))),
        "agreement": ("agreement", _CHECK),
        "doubt": "why_withheld",
    },
)
_RESAMPLES = Record(
    Replications,
    _same("params grouping groupings clusters failed are_directions deltas carryovers digest is_less_shrunk centre")
    | _same("strata")
    | {"quantities": ("quantities", _OF_QUANTITIES), "categories": ("categories", _COEFFICIENTS)},
)
FIT = Record(
    FittedSystem,
    _same("params price_range input_range solver converged choices validation curves seeds asked")
    | _same("metrics first_stage notes caveats")
    | {
        "labels": ("labels", Record(Labels, _same("goods features covariates history instruments units"))),
        "layout": ("layout", _LAYOUT),
        "calibration": ("calibration", _CALIBRATION),
        "calendar": ("calendar", _CALENDAR),
        "endings": ("endings", Many(_HISTORY)),
        "usual": ("usual", _ENDING),
        "carryover": ("carryover", _CARRYOVER),
        "quantities": ("quantities", _QUANTITIES),
        "category": ("category", _CATEGORY),
        "resamples": ("replications", _RESAMPLES),
        "failures": ("failures", Many(_CHECK)),
    },
)


def entries(record: Record) -> dict[str, tuple[str, Record | Many | None]]:
    """Under each key, its attribute and what that holds."""
    return {key: (entry, None) if isinstance(entry, str) else entry for key, entry in record.keys.items()}


def to_saved(value: Any, holds: Record | Many | None) -> Any:
    if value is None or holds is None:
        return value
    if isinstance(holds, Many):
        return tuple(to_saved(each, holds.each) for each in value)
    return {key: to_saved(getattr(value, name), inner) for key, (name, inner) in entries(holds).items()}


def attributes(saved: Mapping[str, Any], record: Record) -> dict[str, Any]:
    """The keywords that make the record. A key that the schema lacks raises `KeyError`."""
    known = entries(record)
    return {known[key][0]: _from_saved(value, known[key][1]) for key, value in saved.items()}


def _from_saved(saved: Any, holds: Record | Many | None) -> Any:
    if saved is None or holds is None:
        return saved
    if isinstance(holds, Many):
        return tuple(_from_saved(each, holds.each) for each in saved)
    return holds.kind(**attributes(saved, holds))
