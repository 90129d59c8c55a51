"""The Fréchet mean of a sample of images."""
