"""The linear programs of the shape-restricted band, and its tables."""
