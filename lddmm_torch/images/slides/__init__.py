"""Images that are too large to hold: warping them by blocks, and matching their fine detail."""
