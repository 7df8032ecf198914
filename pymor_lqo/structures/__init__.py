"""The interface for structural engineers. It builds ordinary models, and nothing else in the package knows it."""
