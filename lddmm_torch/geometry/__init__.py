"""Grids and images in world coordinates. NumPy only, so that files can be read while torch loads."""
