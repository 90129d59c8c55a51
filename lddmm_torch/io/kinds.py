"""Whether a file is an image or a shape."""

from pathlib import Path

from lddmm_torch.io.images.files import is_image_file
from lddmm_torch.io.meshes.files import is_mesh_file
from lddmm_torch.io.points.files import is_point_file


def holds_image(path: Path) -> bool:
    """NumPy files and meshes always count as shapes."""
    return is_image_file(path) and not is_point_file(path) and not is_mesh_file(path)
