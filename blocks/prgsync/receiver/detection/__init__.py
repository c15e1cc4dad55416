"""From a grid and its channel to symbols and soft bits."""
