"""Kernels on small dense matrices."""
