from experiments import validity
from nds_jax.cli.run import launch

launch(validity.main, validity.define, "python -m experiments.validity", validity.__doc__)
