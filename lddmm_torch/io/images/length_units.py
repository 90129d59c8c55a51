"""The unit in which an image's lengths are told to the user."""

from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.image import Image
from lddmm_torch.io.images.files import PICTURES
from lddmm_torch.io.images.picture_grids import picture_unit
from lddmm_torch.io.refusals import has_suffix
from lddmm_torch.transforms.slices import has_two_stored_axes, is_axial


def is_picture(image: Image) -> bool:
    """Whether it came from a format that has pixels, and neither millimetres nor sides."""
    return has_suffix(image.name, *PICTURES)


def is_plain_array(image: Image) -> bool:
    """Whether it is 2D, and its grid says nothing but the spacing."""
    grid = image.grid
    # NIfTI stores a third axis before the channels, so there it is no sign of a slice.
    flat = has_two_stored_axes(grid) or (grid.ndim == 2 and image.array.ndim == 3 and is_axial(grid))
    return flat and grid.matches(Grid.regular(grid.shape, grid.spacing))


def length_unit(image: Image) -> str:
    return picture_unit(image.grid) if is_picture(image) else "units" if is_plain_array(image) else "mm"
