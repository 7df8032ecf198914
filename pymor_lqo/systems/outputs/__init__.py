"""The outputs of a model. No module outside this folder knows whether a form is a matrix, or rows and weights."""
