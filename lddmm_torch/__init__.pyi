from .errors import InputError as InputError
from .errors import InputWarning as InputWarning
from .errors import RegistrationError as RegistrationError
from .geometry.grid import Grid as Grid
from .geometry.image import Image as Image

__version__: str
from .images.registration import Registration as Registration
from .images.result import RegistrationResult as RegistrationResult
from .io.images import read_image as read_image
from .io.images import write_image as write_image
