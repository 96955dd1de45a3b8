"""A table to a panel, and a panel to a batch; splits and instruments."""
