"""Fill the report's template."""

import os
import platform
from collections.abc import Iterable
from importlib.metadata import version
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from gbalign._version import __version__
from gbalign.cells.inputs.checks import Factor, flat_name
from gbalign.cells.report import findings, pictures
from gbalign.cells.report.findings import Findings
from gbalign.io._atomic import atomic_path, check_writable

_LIBRARIES = ("numpy", "scipy", "pandas", "scikit-learn", "anndata", "scanpy")


def write_report(
    model: Any,
    path: str | os.PathLike[str],
    *,
    embedding: Any,
    batches: Factor,
    labels: Factor | None,
    warnings: Iterable[str],
) -> None:
    """Write the report on a model that holds its fitted cells. `embedding` is those before correction."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    check_writable(path)
    found = Findings.of(model, embedding, batches, labels)
    sample = found.scored()
    radius = findings.population_radius(sample)
    summary = model.summary()
    summary.index = pd.Index([str(flat_name(name)) for name in summary.index])
    if summary["group"].nunique() == 1:
        summary = summary.drop(columns="group")
    environment = Environment(
        loader=PackageLoader("gbalign.cells.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=_number, percent=_percent)
    page = environment.get_template("report.html").render(
        n_cells=len(found.batch),
        n_scored=len(sample.batch),
        labelled=found.labelled,
        warnings=list(dict.fromkeys(map(str, warnings))),
        scores=findings.scores(sample),
        summary=summary,
        batch_uncertainty=findings.uncertainty_by(found, "batch")["median"] / radius,
        population_uncertainty=findings.uncertainty_by(found, "population"),
        radius=radius,
        lone=findings.lone_populations(found),
        smallest_population=findings.SMALLEST_POPULATION,
        effects=findings.condition_effects(model, found),
        variance=model.variance_explained_,
        options={name: repr(value) for name, value in model.get_params().items()},
        versions={"gbalign": __version__, "Python": platform.python_version()}
        | {name: version(name) for name in _LIBRARIES},
        **_pictures(found.at(pictures.shown_rows(found))),
    )
    with atomic_path(path) as temporary:
        temporary.write_bytes(page.encode("utf-8", "backslashreplace"))


def _pictures(shown: Findings) -> dict[str, Any]:
    from matplotlib import colormaps
    from matplotlib.colors import to_hex

    from gbalign.io._palette import MISSING_COLOUR, palette

    before, after = pictures.flatten(shown.before), pictures.flatten(shown.after)
    colourings = {}
    for kind in ("batch", "population", "condition"):
        if (values := getattr(shown, kind)) is None:
            continue
        colours = dict(zip(values.categories, palette(len(values.categories)), strict=True))
        if findings.NO_LABEL in colours:
            colours[findings.NO_LABEL] = MISSING_COLOUR
        colourings[kind] = {
            "colours": colours,
            "before": pictures.dots(before, values.codes),
            "after": pictures.dots(after, values.codes),
        }
    finite = shown.uncertainty[np.isfinite(shown.uncertainty)]
    # A few outliers would take the whole colour scale.
    top = float(np.quantile(finite, 0.99)) if len(finite) else 0.0
    scale = colormaps["viridis"](np.linspace(0, 0.95, pictures.SHADES))
    return {
        "n_shown": len(after),
        "tsne": shown.after.shape[1] > 2,
        "side": pictures.SIDE,
        "dot": round(float(np.clip(500 / np.sqrt(len(after)), 7, 18))),
        "colourings": colourings,
        "scale": [*map(to_hex, scale), MISSING_COLOUR],
        "top_uncertainty": top,
        "uncertainty_dots": pictures.dots(after, pictures.shades(shown.uncertainty, top)),
        "unmatched_dots": pictures.dots(after, pictures.shades(1 - shown.match_probability, 1)),
    }


def _number(value: Any) -> str:
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if not isinstance(value, Real):
        return str(value)
    if not np.isfinite(float(value)):
        return "–"
    return f"{value:.2g}" if 0 < abs(float(value)) < 0.01 else f"{value:,.2f}"


def _percent(share: float) -> str:
    return f"{share:.0%}" if np.isfinite(share) else "–"
