"""Clarabel and HiGHS in any units, and linear programs over the masses of cells."""
