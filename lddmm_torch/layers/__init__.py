"""Layers and transforms for training pipelines."""
