"""The string methods, written once for every kind of shape."""
