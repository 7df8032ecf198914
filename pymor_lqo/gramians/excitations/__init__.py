"""What a model is reduced for: an impulse, load cases, or the frequencies of a band."""
