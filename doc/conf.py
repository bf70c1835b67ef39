"""Sphinx settings. Build with ``sphinx-build -W doc doc/_build``."""

import logging

from numpydoc.xref import DEFAULT_LINKS

import mne_carla

project = "mne-carla"
author = "the mne-carla developers"
copyright = f"2026, {author}"
release = mne_carla.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.intersphinx",
    "sphinx.ext.viewcode",
    "matplotlib.sphinxext.plot_directive",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
exclude_patterns = ["_build"]
smartquotes = False  # they would turn --flag into a dash
default_role = "py:obj"
autodoc_typehints = "none"
numpydoc_show_class_members = False
# Left out: a summary on a line of its own (GL01, GL02), and sections that a method need not have.
numpydoc_validation_checks = {"all", "GL01", "GL02", "ES01", "SA01", "EX01"}
# A result lists its fields as attributes, which tests/test_docstrings.py checks.
numpydoc_validation_overrides = {"PR01": [r"\A(?![\s\S]*Parameters\n)[\s\S]*Attributes\n"]}
numpydoc_xref_param_type = True
numpydoc_xref_ignore = "all"  # but for these
numpydoc_xref_aliases = {name: name for name in DEFAULT_LINKS} | {
    "Epochs": "mne.Epochs",
    "Evoked": "mne.Evoked",
    "Raw": "mne.io.Raw",
    "Report": "mne.Report",
    "BIDSPath": "mne_bids.BIDSPath",
    "DataFrame": "pandas.DataFrame",
    "Series": "pandas.Series",
    "Axes": "matplotlib.axes.Axes",
    "Figure": "matplotlib.figure.Figure",
}

intersphinx_mapping = {
    "mne": ("https://mne.tools/stable", None),
    "mne_bids": ("https://mne.tools/mne-bids/stable", None),
    "sklearn": ("https://scikit-learn.org/stable", None),
    "pandas": ("https://pandas.pydata.org/docs", None),
    "matplotlib": ("https://matplotlib.org/stable", None),
}
intersphinx_timeout = 5
# Without a network, these names stay plain text. Sphinx has no setting that allows that under -W.
logging.getLogger("sphinx.sphinx.ext.intersphinx").addFilter(
    lambda record: "failed to reach any of the inventories" not in str(record.msg)
)

plot_formats = [("png", 100)]
plot_html_show_formats = plot_html_show_source_link = False

html_theme = "pydata_sphinx_theme"
html_title = project
html_theme_options = {"header_links_before_dropdown": 4}
html_context = {"default_mode": "auto"}
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_sourcelink = False

sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "auto_tutorials",
    "filename_pattern": r"[/\\]\d+_",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "remove_config_comments": True,
    "write_computation_times": False,
}
