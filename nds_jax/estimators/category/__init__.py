"""The upper-level equation of two-stage budgeting: spending on all the goods together, given their price index."""
