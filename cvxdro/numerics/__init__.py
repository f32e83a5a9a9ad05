"""Conic solvers in any units, regions of outcomes, and linear programs over the masses of cells."""
