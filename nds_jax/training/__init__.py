"""Losses, penalties, solvers and `train`."""
