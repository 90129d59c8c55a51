"""What `lddmm demo` does."""

from pathlib import Path

from lddmm_torch.cli.demo_images import demo_subjects
from lddmm_torch.cli.progress import progress_bar
from lddmm_torch.errors import InputError
from lddmm_torch.images.registration import Registration
from lddmm_torch.io.images.files import write_image
from lddmm_torch.io.output import expanded, result_directory
from lddmm_torch.io.replacing import RECORD, REPORT

PICTURE = "demo.png"


def run_demo(directory: Path) -> dict[str, str]:
    """Fill the folder, or refill that of an earlier demo. Returns the result's headline figures."""
    again = (expanded(directory) / RECORD).exists()
    if again and not (expanded(directory) / PICTURE).exists():
        raise InputError(f"{directory}: holds a result that is not a demo's; choose another directory with -o")
    with result_directory(directory, overwrite=again) as folder, progress_bar(quiet=False) as progress:
        from lddmm_torch.images.results.storage import write_result
        from lddmm_torch.report.page import write_report
        from lddmm_torch.report.poster import write_poster
        from lddmm_torch.report.summary import facts

        (fixed, fixed_labels), (moving, moving_labels) = demo_subjects()
        for image in fixed, fixed_labels, moving, moving_labels:
            write_image(image, folder / image.name)
        # Wide kernels carry the motion of the edges across the featureless white matter.
        register = Registration(init="none", strings=12, kernel_widths=(24, 12, 4))
        result = register(fixed, moving, fixed_labels=fixed_labels, moving_labels=moving_labels, progress=progress)
        progress("report", 0)
        write_result(result, folder)
        write_poster(result, folder / PICTURE)
        write_report(result, folder / REPORT)
    return facts(result)
