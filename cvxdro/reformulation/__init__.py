"""The finite program that stands for a model, and its explanation."""
