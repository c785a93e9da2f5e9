"""`make gpu-check`: builds for the present GPU, and checks and times the package on it."""
