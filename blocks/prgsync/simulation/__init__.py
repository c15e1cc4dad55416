"""Fading, precoding, scheduling, noise and the paper's field."""
