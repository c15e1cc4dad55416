"""Bridges to GNU Radio, Sionna and the sample streams of SDR simulators."""
