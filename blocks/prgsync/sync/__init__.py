"""The maths: priors, poses, methods, bounds and compiled kernels. Arrays in, arrays out."""
