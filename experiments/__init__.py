"""Entry points for the experiments: `python -m experiments.NAME --help`."""

from nds_jax.runtime.xla import quieten_logs

quieten_logs()  # before any of them imports JAX
