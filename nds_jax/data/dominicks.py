"""The released path of `nds_jax.datasets.dominicks`."""

from nds_jax.datasets.dominicks import build_panel

__all__ = ["build_panel"]
