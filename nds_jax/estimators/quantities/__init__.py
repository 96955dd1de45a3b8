"""Units sold, with spending free to follow prices: a model of its own beside that of the shares."""
