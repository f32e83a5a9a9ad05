"""Samples in, a lower and an upper density out."""
