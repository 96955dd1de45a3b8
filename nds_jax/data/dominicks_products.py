"""The released path of `nds_jax.datasets.dominicks_products`."""

from nds_jax.datasets.dominicks_products import label_products

__all__ = ["label_products"]
