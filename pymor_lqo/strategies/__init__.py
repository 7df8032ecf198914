"""The choice of the way to the Gramians, and the norms that come from them."""
