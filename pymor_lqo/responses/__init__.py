"""The responses of a system in time and in frequency, and its export as a program that steps through time."""
