"""Sphinx settings. Build with ``sphinx-build -W doc doc/_build``."""

import mne_carla

project = "mne-carla"
author = "the mne-carla developers"
copyright = f"2026, {author}"
release = mne_carla.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
exclude_patterns = ["_build"]
default_role = "py:obj"
autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_title = project
html_theme_options = {"header_links_before_dropdown": 4}
html_context = {"default_mode": "auto"}
html_show_sourcelink = False

sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "auto_tutorials",
    "filename_pattern": r"[/\\]\d+_(?!download)",  # that one takes gigabytes from the network
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "remove_config_comments": True,
    "write_computation_times": False,
}
