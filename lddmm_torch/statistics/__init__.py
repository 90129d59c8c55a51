"""Means of samples, and inference of the model's parameters."""
