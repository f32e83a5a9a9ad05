"""A decision on rows that it has not seen: row by row, and pooled with other decisions."""
