"""Files of curves and surfaces. `files.py` opens any of them."""

from lddmm_torch.geometry.mesh import Mesh as Mesh  # where the pickles of earlier releases look for it
