"""Checks, limits, intervals, operators and logging, on which all else builds."""
