"""Steady responses to harmonic and to random inputs."""
