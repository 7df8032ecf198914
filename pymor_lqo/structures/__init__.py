"""A front door for structural engineers. It builds ordinary models, and the rest of the package does not know it."""
