"""Where and how the work runs: devices, sweeps, checkpoints and the compiler's flags."""
