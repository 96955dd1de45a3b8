"""What a seller should charge, and what rival sellers will after a merger, a cost shock or a tax."""
