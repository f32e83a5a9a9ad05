"""A decision as a frozen value: its exact objective, its violations, and its costs."""
