"""Compare decisions on the same new rows."""
