"""Tell tissue and seizure zone from the columns of ``electrodes.tsv``."""

import re

from mne_carla.io._text import Table

LABEL_COLUMNS = (
    "Destrieux_label_text",
    "DKTatlas_label_text",
    "anatomical_label",
    "region",
    "label",
)
_YES, _NO = {"yes", "1", "1.0", "true", "y"}, {"no", "0", "0.0", "false", "n"}
_FLAGS = {
    "subcortical": ("hippocampus", "amygdala"),
    "gray": ("graymatter", "greymatter", "GM"),
    "white": ("whitematter", "WM"),
    "other": ("csf", "screw"),
}
_NUCLEI = "hippocamp|amygdal|thalam|putamen|caudate|pallidum|accumbens|ventral.?dc"
_LABELS = {  # the first that matches
    "mixed": r"^(?=.*\b(gr[ae]y|gm)\b).*\b(white|wm)\b",
    "mixed nucleus": rf"^(?=.*({_NUCLEI}))(?=.*/).*\b(white|wm)\b",
    "unknown": r"\b(no|non|not)\b",
    "white": r"white|(^|[^a-z])wm([^a-z]|$)|corpus.?callosum|^cc_",
    "other": r"ventricle|lat.vent|csf|choroid|vessel|^outside|^other$",
    # These lie beside a nucleus, and are named after it.
    "cortex": r"(para|peri)[\s_-]?(hipp|amygd)|hippocampal[\s_-]gyrus|(ento|peri)rhin|piriform",
    "nucleus": rf"subcort|^([lru]h[_-])?({_NUCLEI})[a-z]*$",
    "gray": r"^([lru]h|ctx)[ _-]|^(g|s|g&s|pole|lat_fis)[_-]|cortex|gr[ae]y|^gm$|gyrus|sulcus",
    "subcortical": _NUCLEI,
}
_NEIGHBOUR = re.compile(r"\b(near|next to|adjacent|close to|beside|bordering)\b[^,;)]*")
TISSUE_COLUMNS = ("tissue", *(name for names in _FLAGS.values() for name in names))
_TISSUES = {"mixed": "gray", "cortex": "gray", "unknown": None}
_TISSUES |= dict.fromkeys(["mixed nucleus", "nucleus"], "subcortical")


def flags(table: Table, *columns: str) -> list[bool | None]:
    """Read a yes/no column."""
    cells = table.text(*columns).str.lower()
    return [True if cell in _YES else False if cell in _NO else None for cell in cells]


def tissue_of_label(label: str) -> str | None:
    """Class a FreeSurfer label as gray, white, subcortical or other; None if it is unknown."""
    label = _NEIGHBOUR.sub("", label.lower())
    found = (name for name, rule in _LABELS.items() if re.search(rule, label))
    return next((_TISSUES.get(name, name) for name in found), None)


def read_tissue(table: Table) -> list[str | None]:
    """Give each contact's tissue. Yes/no columns outrank an atlas label; gray outranks white."""
    marked = {tissue: [flags(table, name) for name in names] for tissue, names in _FLAGS.items()}
    return [
        next((tissue for tissue, columns in marked.items() if any(c[k] for c in columns)), None)
        or tissue_of_label(label)
        for k, label in enumerate(table.text("tissue", *LABEL_COLUMNS))
    ]


def lists_soz(cell: str) -> bool:
    """Tell whether SOZ is among the zones that a cell lists, as it is not in "near SOZ"."""
    items = re.split(r"[,;/&(]| \+ | and ", re.sub(r"\w+zone\b|resected", ",", cell.lower()))
    return any(item.strip() in ("soz", "in soz") for item in items)


def read_seizure_zone(table: Table) -> list[bool | None]:
    """Tell whether each contact is in the seizure onset zone; None without such a column."""
    if table.find("seizure_zone"):
        return [cell.lower() in _YES or lists_soz(cell) for cell in table.text("seizure_zone")]
    return flags(table, "soz")
