"""Block files for GNU Radio Companion: how they are generated and installed."""
