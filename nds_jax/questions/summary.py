"""A fit in a few lines of text."""

import textwrap

from nds_jax.errors import listing
from nds_jax.estimators.fitted_system import FittedSystem

ONE_STEP = "Predictions are one step ahead: each row's history is what was really bought before it."


class Text(str):
    """Shows as its lines in a notebook or at the prompt, not as a quoted string."""

    __repr__ = str.__str__


def summary(fit: FittedSystem) -> str:
    shown = fit.settings.describe()
    settings = ", ".join(f"{name}={value}" for name, value in shown.items() if name != "model")
    lines = [
        f"{fit.model.name} model of {len(fit.goods)} goods: {listing(fit.goods)}",
        f"Settings: {settings}",
        *([f"Solver: {fit.solver}."] if fit.solver else []),
        *([f"Chosen from {len(fit.candidates)} candidates on {fit.validation}."] if fit.validation else []),
        *([ONE_STEP] if fit.settings.kernel.channels else []),
        f"Intervals: {fit.replications.describe() if fit.replications else 'none'}.",
        *fit.notes,
        *(f"Warning: {caveat}" for caveat in fit.caveats),
    ]
    tables = [
        table.to_string(float_format="{:.4g}".format) for table in (fit.metrics, fit.first_stage) if table is not None
    ]
    return Text("\n\n".join(["\n".join(textwrap.fill(line, 110, subsequent_indent="  ") for line in lines), *tables]))
