"""Full-order and small systems at fixed parameter values: what the numerics see of a model."""
