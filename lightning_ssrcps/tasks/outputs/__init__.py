"""Reading and checking a model's outputs and the labels."""
