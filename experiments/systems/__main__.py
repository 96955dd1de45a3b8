from experiments import systems
from nds_jax.cli.run import launch

launch(systems.main, systems.define, "python -m experiments.systems", systems.__doc__)
