"""3GPP NR: PRG partition, DM-RS, fading and OFDM."""
