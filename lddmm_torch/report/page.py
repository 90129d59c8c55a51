"""The HTML report of a registration: one file that needs nothing else."""

from __future__ import annotations

import io

from matplotlib.figure import Figure

from lddmm_torch import __version__
from lddmm_torch.io.images.length_units import length_unit
from lddmm_torch.io.refusals import PathLike
from lddmm_torch.report.charts import draw_energies
from lddmm_torch.report.errors import worst_regions
from lddmm_torch.report.subject import Registered
from lddmm_torch.report.summary import explained_figures, facts, has_descent, input_names, label_rows
from lddmm_torch.report.templating import data_uri, write_page
from lddmm_torch.report.views import FIXED_COLOUR, MOVING_COLOUR, Views

_STRING_FRAMES = 9


def write_report(result: Registered, path: PathLike) -> None:
    """The file appears whole or not at all."""
    views, rows = Views(result), label_rows(result)
    context = {
        "result": result,
        "names": input_names(result),
        "facts": facts(result),
        "views": views,
        "outlines": views.labels(),
        "fixed_colour": FIXED_COLOUR,
        "moving_colour": MOVING_COLOUR,
        "uncertainty": views.uncertainty(),
        "error": views.error(),
        "weights": views.weights(),
        "regions": worst_regions(result),
        "error_unit": length_unit(result.moving),
        "figures": explained_figures(result),
        "string": has_descent(result) and views.string(_STRING_FRAMES),
        "energy": has_descent(result) and _energy_chart(result),
        "labels": rows,
        "has_volumes": any(row.volume for row in rows),
        "volume_unit": length_unit(result.fixed) + ("³" if result.fixed.grid.ndim == 3 else "²"),
        "version": __version__,
    }
    write_page("report.html", path, context)


def _energy_chart(result: Registered) -> str:
    figure, buffer = Figure((11.5, 2.6), layout="constrained"), io.BytesIO()
    draw_energies(figure, result)
    figure.savefig(buffer, format="png", dpi=170, facecolor="white", metadata={"Software": None})
    return data_uri(buffer.getvalue(), "png")
