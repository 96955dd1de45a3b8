"""The released path of `nds_jax.datasets.samples`."""

from nds_jax.datasets.samples import CONSUMERS, Sample, sample

__all__ = ["CONSUMERS", "Sample", "sample"]
