"""The names of the references, which the command's help lists without loading them."""

from importlib.metadata import entry_points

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
    "auto",
)


def list_references() -> list[str]:
    """List the names that `make_reference` knows.

    Returns
    -------
    list of str
        The built-in names, then those that installed packages add through the entry-point group
        ``mne_carla.references``. A package cannot replace a built-in name.
    """
    return [*BUILT_IN, *sorted(entry_points(group=GROUP).names - set(BUILT_IN))]
