"""The band around a kernel density estimate."""
