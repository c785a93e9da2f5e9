"""The problems as users call them, a file to each, with their checks and their results."""
