"""The profile of KL over the habit decay δ, and the set of δ that the data cannot reject."""
