"""The names of the references, which the command's help lists without loading them."""

from importlib.metadata import entry_points

from mne_carla._docs import fill_doc

GROUP = "mne_carla.references"
BUILT_IN = (
    "carla",
    "carla-median",
    "consensus",
    "average",
    "median",
    "low-variance",
    "monopolar",
    "white-matter",
    "bipolar",
    "laplacian",
    "gram-schmidt",
    "ica",
    "ssd",
    "shaft",
    "gray-white",
    "none",
    "auto",
)


@fill_doc
def list_references() -> list[str]:
    """List the names that `make_reference` knows.

    Returns
    -------
    list of str
        The built-in names, then those that installed packages add through the entry-point group
        ``mne_carla.references``. A package cannot replace a built-in name.

    See Also
    --------
    make_reference : Makes one of them.

    Examples
    --------
    >>> from mne_carla import list_references
    >>> list_references()[:4]
    ['carla', 'carla-median', 'consensus', 'average']
    """
    return [*BUILT_IN, *sorted(entry_points(group=GROUP).names - set(BUILT_IN))]
