"""Whether a file is an image or a shape."""

from pathlib import Path

from lddmm_torch.io.images import is_image_file
from lddmm_torch.io.meshes import is_mesh_file
from lddmm_torch.io.points import is_point_file


def holds_image(path: Path) -> bool:
    """NumPy files and meshes always count as shapes."""
    return is_image_file(path) and not is_point_file(path) and not is_mesh_file(path)
