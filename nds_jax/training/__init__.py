"""The functional core: losses, penalties, solvers, `train` and `sweep`."""
