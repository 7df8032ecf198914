"""Reading and writing matrices, in the forms in which people have them."""
