"""The steps that prepare a system. Each knows one trait of models, and none knows of another step."""
