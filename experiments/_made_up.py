"""The released path of `experiments.benchmark.made_up`."""

from experiments.benchmark.made_up import made_up_movement, made_up_products

__all__ = ["made_up_movement", "made_up_products"]
