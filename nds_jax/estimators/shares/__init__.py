"""Estimating a model of shares: its solver, the choice of its settings, and the pooling of seeds."""
