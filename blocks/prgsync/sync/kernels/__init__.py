"""Compiled arithmetic on many small matrices at once."""
