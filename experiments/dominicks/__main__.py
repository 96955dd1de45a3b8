from experiments import dominicks
from nds_jax.cli.run import launch

launch(dominicks.main, dominicks.define, "python -m experiments.dominicks", dominicks.__doc__)
