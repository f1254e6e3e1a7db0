"""A fit's results as one object, from a store or from a Dataset that the user holds."""
