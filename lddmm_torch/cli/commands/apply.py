"""`lddmm apply`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from lddmm_torch.cli.applying import Carrying, carry

EXAMPLES = """
lddmm apply out labels.nii.gz -o labels_in_fixed_space.nii.gz --labels
lddmm apply motion bold.nii.gz --then epi_to_t1 --then t1_to_mni -o bold_mni.nii.gz
"""


def command(
    transform: Annotated[
        str,
        Argument(
            metavar="TRANSFORM",
            help="A result of lddmm register, series or match; a file of ANTs, ITK, greedy, elastix, NiftyReg, SPM or "
            "FreeSurfer; or identity. Write inverse:PATH to take it backwards, and fsl:PATH if it is FSL's.",
        ),
    ],
    source: Annotated[
        Path, Argument(metavar="INPUT", help="An image, a DICOM folder, a label map, points, a mesh or an RTSTRUCT.")
    ],
    how: Carrying,
) -> None:
    """Carry an image, labels, tensors, points or a mesh from the moving space to the fixed space."""
    carry(transform, source, how)
