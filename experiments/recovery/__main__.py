from experiments import recovery
from nds_jax.cli.run import launch

launch(recovery.main, recovery.define, "python -m experiments.recovery", recovery.__doc__)
