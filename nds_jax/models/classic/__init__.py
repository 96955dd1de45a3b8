"""The econometric systems, one a file, and the estimators that they share."""
