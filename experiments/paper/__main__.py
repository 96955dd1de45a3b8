from experiments import paper
from nds_jax.cli.run import launch

launch(paper.main, paper.define, "python -m experiments.paper", paper.__doc__)
