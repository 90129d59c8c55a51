"""Carrying a file along a route, into a file of the same kind."""
