"""A methods paragraph with the parameters that were really used."""

from typing import Any

import mne
import pandas as pd

from mne_carla._logging import listing
from mne_carla._version import __version__
from mne_carla.report import _html

CITATIONS = {
    "Huang et al., 2024": (
        "Huang H, Ojeda Valencia G, Gregg NM, et al. (2024). CARLA: Adjusted common average "
        "referencing for cortico-cortical evoked potential data. Journal of Neuroscience Methods "
        "407, 110153."
    ),
    "Huang et al., 2025": (
        "Huang H, Adkinson JA, Jensen MA, et al. (2025). Proper reference selection and "
        "re-referencing to mitigate bias in single pulse electrical stimulation data."
    ),
    "Li et al., 2018": (
        "Li G, Jiang S, Paraskevopoulou SE, et al. (2018). Optimal referencing for "
        "stereo-electroencephalographic (SEEG) recordings. NeuroImage 183, 327–335."
    ),
    "Parish et al.": (
        "Parish GM, Michelmann S, Hanslmayr S. How should I re-reference my intracranial EEG data?"
    ),
}
_RANKINGS = {
    "covariance": "mean covariance between trials",
    "variance": "geometric mean variance",
    "abs_covariance": "mean absolute covariance between trials",
}
# Filled in from the reference's parameters.
_PHRASES = {
    "CARLA": (
        "to the mean of the channels chosen for each stimulation site by CARLA (Huang et al., 2024)"
    ),
    "ConsensusAverage": (
        "to the mean of the largest group of channels whose responses agreed within noise at each "
        "stimulation site (the consensus average of mne-carla, which is unpublished)"
    ),
    "AutoReference": (
        "to the mean of channels chosen for each stimulation site: by CARLA (Huang et al., 2024) "
        "where the hardware reference was neutral, and as the largest group whose responses agreed "
        "within noise (the consensus average of mne-carla, which is unpublished) where it responded"
    ),
    "LowVarianceAverage": (
        "to the mean of the {fraction:.0%} least responsive channels at each stimulation site "
        "(Huang et al., 2024)"
    ),
    "CommonAverage": "to the common average (Li et al., 2018)",
    "CommonMedian": "to the common median (Parish et al.)",
    "Monopolar": "to {channels}",
    "WhiteMatter": (
        "to the mean of the contacts in white matter, identified by {method} (Parish et al.)"
    ),
    "Bipolar": (
        "to a bipolar montage of adjacent contacts, along the {direction} of any grid (Li et al., "
        "2018)"
    ),
    "Laplacian": (
        "to the mean of each contact's neighbours on its lead (Laplacian; Li et al., 2018)"
    ),
    "GramSchmidt": "by orthogonalising each channel to the mean of the others (Parish et al.)",
    "ICAReference": "by removing {removed} (Parish et al.)",
    "SSDFilter": (
        "by keeping the {n_components} strongest spatio-spectral components for "
        "{band[0]:g}–{band[1]:g} Hz, against flanks of {flank:g} Hz (Parish et al.)"
    ),
}
_WHY = {
    ("carla", "no"): "the hardware reference was neutral, and CARLA was used",
    ("consensus", "yes"): "the hardware reference responded, and the consensus was used",
    ("consensus", "no"): (
        "the hardware reference was neutral, but CARLA's average differed from that of the quiet "
        "channels, and the consensus was used"
    ),
    ("consensus", "unknown"): (
        "the hardware reference could not be tested (too few trials, or a locked signal before the "
        "pulse), and the consensus was used"
    ),
    ("carla", "unknown"): (
        "too few contacts or leads were usable, or agreed, to judge the hardware reference, and "
        "CARLA was used"
    ),
}


def _describe(reference: Any, sites: pd.DataFrame) -> list[str]:
    within, name = "", type(reference).__name__
    if name == "Grouped":
        group = reference.by if isinstance(reference.by, str) else "group of channels"
        within = f", within each {group},"
        reference, name = reference.reference, type(reference.reference).__name__
    p = reference.get_params()
    if name == "Monopolar":
        names = [p["channels"]] if isinstance(p["channels"], str) else p["channels"] or []
        p["channels"] = ("the mean of " if len(names) > 1 else "") + ", ".join(names)
    if name == "ICAReference":
        broad = f"the independent components with a spatial breadth of at least {p['threshold']}"
        p["removed"] = (
            broad if p["exclude"] is None else f"the independent components {p['exclude']}"
        )
    how = _PHRASES[name].format(**p) if name in _PHRASES else f"with {name}"
    sentences = [
        f"The signals were re-referenced{within} {how}, using mne-carla {__version__} and "
        f"MNE-Python {mne.__version__}."
    ]
    if "window" in p:
        freqs = " or ".join(f"{freq:g}" for freq in sorted(set(sites["line_freq"].dropna())))
        notch = (
            f"after notch filtering at {freqs} Hz and its next two harmonics"
            if freqs and p["line_freq"]
            else "without notch filtering"
        )
        if p.get("clean", name in ("ConsensusAverage", "AutoReference")):
            mains = f"subtracting fitted mains at {freqs} Hz and its harmonics, " * bool(
                freqs and p["line_freq"]
            )
            notch = f"after {mains}bridging the stimulus artefact and leaving out interictal spikes"
        judged = f"ranked by their {_RANKINGS[p['rank_by']]}" if "rank_by" in p else "compared"
        sentences.append(
            f"Channels were {judged} from {p['window'][0] * 1e3:g} to {p['window'][1] * 1e3:g} ms "
            f"after the pulse, {notch}; the reference itself was not filtered."
        )
    if name == "AutoReference":
        sentences.append(
            "CARLA ranked the channels by their mean absolute covariance between trials, and "
            f"stopped at the first maximum of ζ ({p['n_boot']} bootstrap resamples)."
        )
        sentences += _choices(sites)
    if name == "CARLA":
        if p["anchor"]:
            sentences.append(
                "The search ran on differences from the median channel (Huang et al., 2025)."
            )
        optimum = (
            "global maximum"
            if p["optimum"] == "global"
            else f"first maximum before a significant fall (one-sided α = {p['alpha']:g})"
        )
        floor = (
            f"{p['min_channels']} channels"
            if isinstance(p["min_channels"], int)
            else f"{100 * p['min_channels']:g}% of the channels"
        )
        seed = f", seed {p['random_state']}" if isinstance(p["random_state"], int) else ""
        sentences.append(
            f"The reference's size was that of the {optimum} of ζ ({p['n_boot']} bootstrap "
            f"resamples{seed}), and at least {floor}."
        )
    if "n_neighbors" in p:
        near = f", those within {p['n_neighbors']} contacts of them" if p["n_neighbors"] else ""
        sentences.append(f"Stimulated contacts{near} and bad channels never entered a reference.")
    if p.get("fit_gain"):
        sentences.append(
            "The reference was scaled for each channel by regression on the time before the pulse."
        )
    return sentences


def _choices(sites: pd.DataFrame) -> list[str]:
    """Say which method was used at which sites, and why."""
    verdicts = sites["contaminated"].map({True: "yes", False: "no"}).fillna("unknown")
    names = sites["site"] if "recording" not in sites else sites["recording"] + " " + sites["site"]
    sentences = []
    for (method, verdict), why in _WHY.items():
        chosen = names[(sites["method"] == method) & (verdicts == verdict)]
        if len(chosen):
            sentences.append(
                f"At {len(chosen)} of {len(sites)} sites ({listing(chosen, 12)}) {why}."
            )
    return sentences


def methods_html(reference: Any, sites: pd.DataFrame, preparation: str = "") -> str:
    """Write the paragraph and its references, given the table of the sites that succeeded."""
    sentences = [preparation, *_describe(reference, sites)]
    if len(sizes := sites["n_reference"].dropna()):
        sentences.append(
            f"Across {len(sizes)} sites the reference held a median of {sizes.median():g} channels "
            f"(range {sizes.min():g}–{sizes.max():g})."
        )
    tested = sites["contaminated"].dropna()
    sentences.append(
        "The mean R² between channels (Huang et al., 2024) had a median across sites of "
        f"{sites['r2_before'].median():.3f} before and {sites['r2_after'].median():.3f} after "
        "re-referencing."
    )
    if len(tested):
        sentences.append(
            "A response of the hardware reference (Huang et al., 2025) was found at "
            f"{tested.sum()} of {len(tested)} sites tested, by mne-carla's sign-flip test on the "
            "mean of the quiet channels (p < 0.01)."
        )
    body = " ".join(filter(None, sentences))
    cited = [_html.paragraph(full, "small") for short, full in CITATIONS.items() if short in body]
    return _html.paragraph(body) + "".join(cited)
