"""The studies' designs: how prices, tastes and noise are drawn around the consumers of `nds_jax.datasets`."""
