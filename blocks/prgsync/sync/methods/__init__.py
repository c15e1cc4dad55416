"""One file for each method, and the pose solver that they share."""
