from experiments import habit
from nds_jax.cli.run import launch

launch(habit.main, habit.define, "python -m experiments.habit", habit.__doc__)
