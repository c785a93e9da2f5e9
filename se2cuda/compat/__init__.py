"""Adapters for other libraries, a module for each: geomloss, lietorch, ott, pot and scipy."""
