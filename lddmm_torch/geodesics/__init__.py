"""Geodesics of images and of shapes: followed to any time, stored, and carried along one another."""
