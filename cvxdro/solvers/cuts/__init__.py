"""Cutting planes on exact worst cases: all of "bundle", and the lower bound of "sgd"."""
