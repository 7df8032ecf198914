"""`LQOModel`: its construction, outputs, sums, analysis and saved layout."""
