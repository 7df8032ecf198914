"""A discrete model for other programs: as C code, and as a unit of the Functional Mock-up Interface."""
