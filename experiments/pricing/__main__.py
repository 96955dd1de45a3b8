from experiments import pricing
from nds_jax.cli.run import launch

launch(pricing.main, pricing.define, "python -m experiments.pricing", pricing.__doc__)
