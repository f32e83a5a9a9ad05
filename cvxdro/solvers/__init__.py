"""The methods, and the one path by which a solve is run and stored."""
