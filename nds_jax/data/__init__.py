"""A table to a `Panel`, and a panel to a batch; the calendar, splits, clusters and instruments."""
