"""A slot's DM-RS: where they lie, and what they show of ports, power and the channel."""
