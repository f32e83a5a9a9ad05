"""Run Clarabel and HiGHS in any units, and check each status. `conic.solve` is the way in."""
