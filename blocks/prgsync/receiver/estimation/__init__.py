"""The channel of a slot, alone or in a stream."""
