"""Image files. `files.py` opens and writes any of them, through one module for each format."""
