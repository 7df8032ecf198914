"""Gramians of a system on an interval: one interface, and the dense, compressed and direct strategies behind it."""
