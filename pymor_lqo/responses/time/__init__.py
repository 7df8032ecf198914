"""Inputs, time steppers and responses."""
