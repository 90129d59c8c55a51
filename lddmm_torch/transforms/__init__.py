"""Maps between world spaces, and resampling through them."""
