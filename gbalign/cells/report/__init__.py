"""One HTML page about a fitted integration, for a reader who does not code.

`findings` asks the model for its results and makes tables of them, `pictures` draws cells as SVG paths, and
`page` puts both into the template. The page has no script and fetches nothing.
"""

from gbalign.cells.report.page import write_report

__all__ = ["write_report"]
