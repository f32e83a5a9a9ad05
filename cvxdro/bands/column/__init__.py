"""One column as it was recorded: its steps, point masses, censoring and tails."""
