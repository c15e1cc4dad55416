"""Noise, delay and Doppler, learned from the pilots."""
