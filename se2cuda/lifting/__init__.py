"""Lifts data from the plane to SE(2), and projects it back."""
