"""Slots that are not as stated: telling them from ordinary ones, and repairing them."""
