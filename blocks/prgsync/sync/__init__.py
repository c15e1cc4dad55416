"""The maths: priors, poses, methods and bounds. Arrays in, arrays out."""
