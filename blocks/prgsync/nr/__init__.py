"""The 5G NR standard: allocations, DM-RS, QAM, OFDM and the codebook."""
