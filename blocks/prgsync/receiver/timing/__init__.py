"""From samples to slots: where each starts, and the carrier's offset."""
