"""Sphinx settings. The build needs no network, so it links to no other project's manual."""

import shutil
import warnings
from pathlib import Path

import gbalign

project = "gbalign"
author = "The gbalign developers"
copyright = author
release = gbalign.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["_build", "gallery/index.rst"]
default_role = "py:obj"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False  # Types are prose here, and not names to link.
napoleon_use_rtype = False
strip_signature_backslash = True  # Keeps the underscore that ends a fitted attribute's name.
smartquotes = False  # It would curl the quotes of default="batch".
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"gbalign {release}"

# A tutorial runs in its own folder and writes files there, so the build runs copies.
tutorials = Path(__file__).parent / "_build" / "tutorials"
shutil.rmtree(tutorials, ignore_errors=True)
shutil.copytree(Path(__file__).parents[1] / "tutorials", tutorials)
(tutorials / "GALLERY_HEADER.rst").write_text("Tutorials\n=========\n")

sphinx_gallery_conf = {
    "examples_dirs": "_build/tutorials",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "capture_repr": (),
    "download_all_examples": False,
    "remove_config_comments": True,
    "backreferences_dir": "_build/backreferences",
    "write_computation_times": False,
}
warnings.simplefilter("error", gbalign.exceptions.DataWarning)
warnings.simplefilter("error", gbalign.exceptions.ConvergenceWarning)
