from experiments import study
from nds_jax.cli.run import launch

launch(study.main, study.define, "python -m experiments.study", study.__doc__)
