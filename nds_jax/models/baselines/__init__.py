"""The simple predictors that a fit is compared with."""
