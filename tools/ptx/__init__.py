"""Executes the PTX that nvcc and Triton have made, on the CPU, and checks it as it runs."""
