"""The `nds-jax` command."""

import sys
from collections.abc import Sequence
from importlib.metadata import version

from nds_jax.cli import compare, fit, predict, price, tax
from nds_jax.cli.run import launch
from nds_jax.errors import unknown

_COMMANDS = {"fit": fit, "compare": compare, "predict": predict, "price": price, "tax": tax}
_USAGE = """usage: nds-jax COMMAND [--FLAG=VALUE ...]

  fit       Fit a demand system to a table, and write a report, tables and the model.
  compare   Fit several models to one table, and set their errors, elasticities and welfare side by side.
  predict   Predict shares and units for another table, or for future prices, from a saved model.
  price     Find the best prices, or those after a merger, a cost shock or a tax, from a saved model.
  tax       Work out what a tax raises and who bears it, from a saved model and a survey.

`nds-jax COMMAND --help` lists the flags. To see what a fit gives, run `nds-jax fit --example`."""


def main(argv: Sequence[str] | None = None) -> None:
    name, *flags = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if name in ("-h", "--help", "help"):
        print(_USAGE)
    elif name == "--version":
        print(f"nds-jax {version('nds_jax')}")
    elif name in _COMMANDS:
        command = _COMMANDS[name]
        launch(command.main, command.define, f"nds-jax {name}", command.__doc__, flags)
    else:
        sys.exit(f"Error: {unknown('command', name, _COMMANDS)}")
