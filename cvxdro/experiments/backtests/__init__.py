"""Run policies through history, and bound their costs with no assumption of independence."""
