"""The parts of the model as torch modules."""
