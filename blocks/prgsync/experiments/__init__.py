"""Experiments on flowgraphs: changing their settings, sweeping them, and showing the results."""
