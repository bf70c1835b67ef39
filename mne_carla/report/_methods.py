"""A methods paragraph with the parameters that were really used."""

import pandas as pd

from mne_carla._citations import CITATIONS
from mne_carla._logging import listing
from mne_carla.reference._account import Account
from mne_carla.report import _html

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


def methods_html(account: Account, sites: pd.DataFrame, min_amplitude: float | None = None) -> str:
    """Write the paragraph and its references, given the table of the sites that succeeded.

    ``min_amplitude`` is that of the detection of responses, or None if there was none.
    """
    sentences = [account.text]
    if account.uses_mains:
        freqs = " or ".join(f"{freq:g}" for freq in sorted(set(sites["line_freq"].dropna())))
        sentences.append(
            f"The mains frequency was {freqs} Hz."
            if freqs
            else "The sampling rate was too low to hold mains, so none was taken out."
        )
    sentences += _choices(sites)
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
    neutral = sites[~sites["contaminated"].fillna(True).astype(bool)]
    if len(limits := neutral["contamination_rms_limit"].dropna()):
        sentences.append(
            "Where none was found, the 95 % upper bound on its RMS had a median of "
            f"{limits.median() * 1e6:.1f} µV (at most {limits.max() * 1e6:.1f} µV)."
        )
    if min_amplitude is not None:
        size = f", and a peak of at least {min_amplitude * 1e6:g} µV" * bool(min_amplitude)
        sentences.append(
            "Responses were detected up to 300 ms after the pulse by mne-carla's sign-flip test on "
            "plain and whitened trials, without mains and stimulus artefact. A response needed a "
            f"false discovery rate of 5 % within its site (Benjamini-Hochberg){size}. Contacts "
            "within two of a stimulated one were not tested, nor were those whose amplifier was "
            "still recovering from its limit. A response was called local if its difference from "
            "the neighbouring contacts passed the same test (p ≤ 0.01) and held a fifth of it, or "
            "two fifths if they lay on one side only."
        )
    body = " ".join(filter(None, sentences))
    cited = [_html.paragraph(full, "small") for short, full in CITATIONS.items() if short in body]
    return _html.paragraph(body) + "".join(cited)
