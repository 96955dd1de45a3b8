"""The pytrees that models see, and the pure functions that build them."""
