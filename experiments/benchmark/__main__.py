from experiments import benchmark
from nds_jax.cli.run import launch

launch(benchmark.main, benchmark.define, "python -m experiments.benchmark", benchmark.__doc__)
