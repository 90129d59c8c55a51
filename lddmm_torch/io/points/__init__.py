"""Files of points. `files.py` opens any of them as a `PointFile`."""
