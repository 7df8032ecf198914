"""The reductors. Import them from `pymor_lqo`."""
