"""Matching of landmarks, curves and surfaces."""
