"""The sets that are probabilities on fixed points. They take a cost of any shape."""
