"""The flags that commands share, in groups, and what they stand for."""

from collections.abc import Collection
from functools import partial
from typing import TYPE_CHECKING, Any

from absl import flags as absl

from nds_jax.errors import MOST, InputError, check_limit, check_simulation, unknown
from nds_jax.models.names import MODELS, model_named, option_value

if TYPE_CHECKING:
    from nds_jax.data.panel import Panel
    from nds_jax.models.base import Model

Flags = absl.FlagValues


class _Decay(absl.ArgumentParser[Any]):
    def parse(self, argument: str) -> Any:
        if argument == "by_good":
            return argument
        try:
            return tuple(map(float, argument.split(","))) if "," in argument else float(argument)
        except ValueError:
            raise ValueError('Give a number, one for each good as A,B,..., or "by_good".') from None


_COLUMNS = {
    "good": "Long layout: the column that names the good.",
    "price": "Long layout: the price column.",
    "quantity": "Long layout: the quantity column.",
    "revenue": "Long layout: the revenue column, in place of --quantity; or with it, in place of --price.",
    "prices": "Wide layout: a price column for each good, A,B,...",
    "shares": "Wide layout: a budget share column for each good, with --expenditure or --income.",
    "expenditure": "Wide layout: the total spent.",
    "quantities": "Wide layout: a quantity column for each good.",
    "revenues": "Wide layout: a revenue column for each good.",
    "unit": "The store or household.",
    "time": "The period: integers, dates or quarters. Like any key, it may be several columns.",
    "features": "Columns that vary by good, such as promotions.",
    "covariates": "Columns that vary by row, such as demographics.",
    "weight": "Survey weights.",
    "frequency": "How many like rows a row stands for.",
    "instruments": 'Instrument columns, or "hausman" for prices at other units.',
    "expenditure_instrument": "An instrument for the total spent, such as income.",
    "cluster": "Ids of the clusters, for intervals.",
    "test_from": "Hold out the periods from this one on.",
    "test_share": "Hold out this fraction: the last periods or, without --time, random units or rows.",
    "test_last": "Hold out this many of each unit's last periods.",
    "choice": "With --prices, the column that names the good chosen. Long layout: 1 for that good.",
    "no_purchase": "The choice that means none of the goods.",
    "product": "Long layout: the products that make up each good, whose price is then a fixed-weight index.",
    "repeats": '"sum" adds up lines with the same keys, net of returns.',
    "period": "day, week, month or quarter, to gather dates or timestamps into.",
    "unbought": 'A good with no line or no price was "absent", or was on sale with "zero" bought.',
    "market": "Where units meet the same prices, such as a village. By default all units in a period.",
    "region": "A wider place than --market, whose price stands in where a market has few buyers.",
    "strata": "Of a survey's design. --cluster holds its primary sampling units.",
    "household_size": "For ranking by spending per head. It is a covariate too.",
    "available": "A column that is 0 where the good was not on sale. Wide layout: one for each good.",
    "income": "The whole budget. What the goods leave of it is one more good.",
    "other_price": "The price index of that good. Without one its price is constant.",
    "holidays": "A country's ISO code, such as US or GB-ENG. Units then follow its holidays.",
    "deflator": "A general price index. Units are then modelled in real terms.",
    "base_price": "The regular price. The discount from it is a feature.",
    "price_scale": "A factor on the prices, such as 0.01 for cents beside an income in dollars.",
}
_FORMAT = {
    "decimal": '"point" or "comma", where the file does not show which.',
    "date_order": '"dmy", "mdy" or "ymd", where the file does not show which.',
    "time_format": "A strptime pattern, such as %d%m%y, for times that cannot be told by themselves.",
    "encoding": "Of a text file that is not UTF-8, UTF-16 or Windows-1252.",
    "sheet": "Of a workbook, or a data frame of an R file, by name or by number from 1.",
    "bad_rows": '"drop" leaves out the rows that would be refused, and writes them to dropped_rows.csv. '
    'Totals, wild prices and partial periods go there by default, and "keep" keeps them.',
}
_SWITCHES = {
    "log_prices": "The prices are natural logs.",
    "log_expenditure": "--expenditure, or without it --income, is a natural log.",
    "unit_values": "The prices are each household's spending over its quantity, to be turned into the market's. "
    "By default they are where the buyers in a --market paid different prices.",
    "market_prices": "Give buyers the geometric mean of the market's prices too, in place of their own.",
}
_CHOSEN = " Left out, it is chosen on validation rows."
_ESTIMATED = " Left out, it is estimated."
_SETTINGS: dict[str, tuple[Any, str]] = {
    "recipe": (absl.DEFINE_string, '"fast" (the default), or "paper" for its network, penalties and optimiser.'),
    "state": (absl.DEFINE_string, "none, habit, window or placebo." + _CHOSEN),
    "stock": (absl.DEFINE_string, "The habit stock: quantity, log_quantity or log_share." + _CHOSEN),
    "delta": (
        partial(absl.DEFINE, _Decay(), serializer=absl.ArgumentSerializer()),
        'The habit decay, from 0 to below 1; one for each good, as A,B,...; or "by_good".' + _ESTIMATED,
    ),
    "recent": (absl.DEFINE_bool, "Remember last and usual prices beside a stock that is left to choose."),
    "fixed_effects": (absl.DEFINE_bool, "An effect for each unit. By default a network has them in a panel."),
    "trend": (absl.DEFINE_bool, "A straight trend in each good's taste. Left out, it is fitted where it is found."),
    "season": (absl.DEFINE_string, 'How many periods make a cycle; "year" for dates; 0 for none. Likewise.'),
    "time_effects": (absl.DEFINE_bool, "An effect for each period, in place of a trend and a season."),
    "first_stage": (absl.DEFINE_string, "The control function's first stage: levels or logs." + _CHOSEN),
    "shrinkage": (absl.DEFINE_float, "Prior precision of the weights." + _ESTIMATED),
    "unit_shrinkage": (absl.DEFINE_float, "Prior precision of the unit effects, which it implies." + _ESTIMATED),
    "smoothing": (absl.DEFINE_float, "The weight of the roughness penalty on log shares; 0 for none." + _ESTIMATED),
    "dropout": (absl.DEFINE_float, "The rational network's dropout rate, from 0 to below 1. It implies Adam."),
    "solver": (
        absl.DEFINE_string,
        "fisher, adam, adamw, adabelief, lion, rmsprop or sgd. By default Fisher scoring for a small fit, else Adam.",
    ),
    "learning_rate": (absl.DEFINE_float, "The peak rate of any solver but fisher. By default 0.02. It implies Adam."),
    "batch_size": (absl.DEFINE_integer, "Rows in each step of any solver but fisher. It implies Adam."),
    "steps": (absl.DEFINE_integer, "The most training steps."),
    "penalties": (absl.DEFINE_bool, "The neural model's monotonicity and symmetry penalties. On by default."),
    "monotonicity": (
        absl.DEFINE_string,
        'The monotonicity penalty: "giffen" (the default), or "printed" in the paper, which forbids inelastic demand.',
    ),
    "monotonicity_weight": (absl.DEFINE_float, "The strength of the monotonicity penalty. By default 0.2."),
    "symmetry_weight": (absl.DEFINE_float, "The strength of the Slutsky symmetry penalty. By default 0.1."),
}


def define_file(flags: Flags) -> None:
    absl.DEFINE_string(
        "data", None, "The table: CSV, TSV, xlsx, Stata, R or Parquet, also in gz or zip.", flag_values=flags
    )
    for name, text in _FORMAT.items():
        absl.DEFINE_string(name, None, text, flag_values=flags)


def define_data(flags: Flags) -> None:
    define_file(flags)
    for name, text in _COLUMNS.items():
        absl.DEFINE_string(name, None, text, flag_values=flags)
    for name, text in _SWITCHES.items():
        absl.DEFINE_bool(name, None, text, flag_values=flags)


def define_seeds(flags: Flags, seeds: int, meaning: str) -> None:
    absl.DEFINE_integer("seed", 0, "The first seed.", lower_bound=0, flag_values=flags)
    absl.DEFINE_integer("seeds", seeds, meaning, lower_bound=1, flag_values=flags)


def define_model(flags: Flags, default: str = "rational") -> None:
    absl.DEFINE_string("model", default, f"{', '.join(MODELS)}.", flag_values=flags)
    define_settings(flags)


def define_settings(flags: Flags) -> None:
    absl.DEFINE_multi_string("option", [], "An option of the model, as NAME=VALUE. Repeatable.", flag_values=flags)
    for name, (define, text) in _SETTINGS.items():
        define(name, None, text, flag_values=flags)


def define_simulation(flags: Flags, dgp: str | None = None) -> None:
    names = (
        "ces, quasilinear, leontief, stone_geary, endogenous_ces, habit, addilog, complements, almost_ideal, translog, "
        "persistent_tastes, stockpiling"
    )
    absl.DEFINE_string("dgp", dgp, f"The simulated consumer: {names}.", flag_values=flags)
    absl.DEFINE_integer("rows", 800, "Rows in each simulated sample.", flag_values=flags)
    absl.DEFINE_float("noise", 0.0, "The size of log-normal noise on the shares.", flag_values=flags)
    absl.DEFINE_float("true_delta", 0.7, "The decay of the stock, for habit and stockpiling.", flag_values=flags)
    lasting = "The size of taste shocks that last. By default 0, and 0.2 for persistent_tastes."
    absl.DEFINE_float("lasting_tastes", None, lasting, flag_values=flags)


def define_run(flags: Flags, out: str) -> None:
    absl.DEFINE_string("out", out, "The folder for the results.", flag_values=flags)
    absl.DEFINE_string("device", None, "cpu, gpu or tpu. One that is absent is an error.", flag_values=flags)
    precision = "float32 or float64. By default float64 on a CPU, and float32 on an accelerator."
    absl.DEFINE_string("precision", None, precision, flag_values=flags)
    absl.DEFINE_integer("memory", None, "MB for the fits in flight.", flag_values=flags)
    absl.DEFINE_integer("chunk", None, "Fits vmapped together on each device.", flag_values=flags)
    absl.DEFINE_integer("cpu_devices", None, "CPU devices, in place of a thread for each core.", 1, flag_values=flags)
    absl.DEFINE_bool("compile_cache", True, "Keep compiled programs between runs.", flag_values=flags)
    absl.DEFINE_bool("progress", True, "Show progress bars.", flag_values=flags)
    absl.DEFINE_string("coordinator", None, 'Several hosts: HOST:PORT of the first, or "auto".', flag_values=flags)
    absl.DEFINE_integer("processes", None, "Several hosts: how many.", flag_values=flags)
    absl.DEFINE_integer("process_id", None, "Several hosts: this one's number, from 0.", flag_values=flags)


def check_limits(flags: Flags) -> None:
    """Before anything is read or simulated. The library checks them too, but only once it is called."""
    counts = {name: value for name in MOST if name in flags and (value := flags[name].value) is not None}
    for name, value in counts.items():
        check_limit(name, len(items(value)) if isinstance(value, str) else value)
    if isinstance(counts.get("rows"), int) and "seeds" in counts:
        check_simulation(counts["rows"], counts["seeds"])


def file_format(flags: Flags) -> dict[str, Any]:
    return {name: flags[name].value for name in _FORMAT}


def read_data(flags: Flags) -> "Panel":
    from nds_jax.data.read import read

    if not flags.data:
        raise InputError("--data is missing. Give the table to read.")
    keywords: dict[str, Any] = {name: flags[name].value for name in (*_COLUMNS, *_FORMAT, *_SWITCHES)}
    return read(flags.data, **keywords)


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(
            f"Cannot read --option={text}. Write it as --option=NAME=VALUE, such as --option=index=paasche."
        )
    return name, option_value(value)


def options(flags: Flags) -> dict[str, Any]:
    return dict(map(_option, flags.option))


def model(flags: Flags, name: str | None = None) -> "Model":
    if flags.recipe == "paper" and not flags["model"].present:
        name = name or "neural"
    return model_named(name or flags.model, **options(flags))


def settings(flags: Flags) -> dict[str, Any]:
    """The settings that were given, as keywords of `fit`."""
    return {name: flags[name].value for name in _SETTINGS if flags[name].value is not None}


def simulation(flags: Flags) -> dict[str, Any]:
    """Keywords of `sample`."""
    return {name: flags[name].value for name in ("rows", "noise", "true_delta", "lasting_tastes")}


def items(text: str) -> list[str]:
    """The parts of a flag that takes a list."""
    return list(dict.fromkeys(part.strip() for part in text.split(",") if part.strip()))


def designs(text: str | None, known: Collection[str]) -> list[str]:
    """Those that an experiment's --designs names; by default all."""
    names = list(known) if text is None else items(text)
    for name in names:
        if name not in known:
            raise unknown("design", name, known)
    return names


def numbers(name: str, text: str) -> list[float]:
    """The parts of a flag that takes a list of numbers."""
    try:
        return [float(part) for part in items(text)]
    except ValueError:
        raise InputError(f"Cannot read --{name}={text}. Give numbers, such as --{name}=0.5,0.7.") from None
