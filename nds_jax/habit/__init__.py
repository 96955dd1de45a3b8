"""Habit kernels: laws of motion for what a consumer remembers."""
