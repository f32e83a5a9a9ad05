"""Decisions from today's features: a forecaster makes scenarios, and a model decides on them."""
