"""Files: NumPy, MATLAB, SigMF, raw samples and recordings."""
