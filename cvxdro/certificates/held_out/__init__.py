"""Certificates from rows that the decision has not seen."""
