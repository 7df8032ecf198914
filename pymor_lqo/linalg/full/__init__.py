"""Full-order solvers and bases."""
