"""From a panel to estimates: of shares, the category's spending, habit and δ, and of their uncertainty."""
