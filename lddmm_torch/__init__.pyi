from .errors import InputError as InputError
from .errors import InputWarning as InputWarning
from .errors import RegistrationError as RegistrationError
from .geometry.grid import Grid as Grid
from .geometry.image import Image as Image

__version__: str
