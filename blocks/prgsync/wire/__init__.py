"""Frames as bytes: the PMT codec, ZeroMQ links and file formats."""
