"""What a model keeps for its parameter values, and the way from there to a small system."""
