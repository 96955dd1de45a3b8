"""The second stage: how much is spent on all the goods together, given the share model's price index."""
