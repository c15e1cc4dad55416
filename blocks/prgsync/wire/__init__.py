"""Frames as bytes: the PMT codec and ZeroMQ links."""
