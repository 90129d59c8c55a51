"""The parts of the model as torch modules. `fields` describes the tensors that they take."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
