"""One rule for whether a decision meets its constraints, and the repair that makes it so."""
