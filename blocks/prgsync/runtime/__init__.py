"""Blocks, their parameters, and the flowgraph that runs them."""
