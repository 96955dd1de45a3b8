"""The most that a run may ask for. A slip of the finger is refused before it takes the machine's memory."""

from nds_jax.errors import InputError, option

MOST = {"seeds": 10_000, "bootstrap": 100_000, "rows": 10_000_000, "deltas": 1_000}
_NOUNS = {"seeds": "seeds", "bootstrap": "resamples", "rows": "simulated rows", "deltas": "values of δ"}


def check_limit(name: str, count: int) -> None:
    if count > MOST[name]:
        raise InputError(f"{option(name)} asks for {count:,} {_NOUNS[name]}. The limit is {MOST[name]:,}.")


def check_simulation(rows: int, samples: int) -> None:
    """Where samples are all held at once."""
    if rows * samples > MOST["rows"]:
        raise InputError(
            f"{option('rows')} is {rows:,} in each of {samples:,} samples, with one for each of {option('seeds')}. "
            f"The limit is {MOST['rows']:,} simulated rows in all."
        )
