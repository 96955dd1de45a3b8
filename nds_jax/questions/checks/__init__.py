"""Checks of whether a fit's elasticities can be trusted. `checklist` runs them all."""
