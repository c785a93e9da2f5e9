"""Adapters for other libraries, a module for each: lietorch, ott, pot and scipy."""
