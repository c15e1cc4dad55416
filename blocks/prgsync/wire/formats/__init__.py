"""Array files as NumPy, MATLAB and SigMF tools save them."""
