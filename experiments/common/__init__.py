"""What several experiments share: the paper's specifications by name, and figures."""
