"""Linear algebra on small matrices and on pyMOR operators. Nothing here knows of outputs or models."""
