"""PRGs as coefficients, the receive antennas, and filters over many PRGs."""
