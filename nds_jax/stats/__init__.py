"""Regression, standard errors, moving averages, minima and roots. It knows nothing of demand or of panels."""
