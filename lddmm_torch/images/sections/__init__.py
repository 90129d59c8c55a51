"""A 2D section in a 3D volume: the search for its plane, the fit of its surface, and the result."""
