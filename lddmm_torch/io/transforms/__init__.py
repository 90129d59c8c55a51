"""The transforms of other tools and of result folders, and routes through several of them."""
