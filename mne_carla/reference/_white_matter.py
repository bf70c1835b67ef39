"""Find the contacts that lie in white matter."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

from mne_carla._checks import check_number, check_option, import_optional
from mne_carla._docs import fill_doc
from mne_carla._logging import listing
from mne_carla._parameters import advice
from mne_carla._typing import Array, FilePath
from mne_carla.algorithms.regression import centre
from mne_carla.anatomy._atlas import (
    CEREBELLAR_GRAY,
    CEREBELLAR_WHITE,
    CORTEX,
    NUCLEI,
    WHITE,
    read_atlas,
)
from mne_carla.core.site_data import iter_sites
from mne_carla.core.sites import as_trials, pick_names, recorded_layout

_GRAY = np.r_[CORTEX, NUCLEI, CEREBELLAR_GRAY]
_WHITE = np.r_[WHITE, CEREBELLAR_WHITE]
_THETA_HZ = (2, 12)
_GAMMA_HZ = (60, 90)
_MAINS_MARGIN_HZ = 3  # left out on either side of 60 Hz
_MAX_POWER_RATIO = 0.2  # the default thresholds
_MAX_DENSITY = -0.9
_CUBE_MM = 3.0
_LARGE_COMMON_RATIO = 4.0  # of the common signal's power to a typical channel's own
_MAX_WEIGHT_RATIO = 10  # of a channel's weight to the median one


@fill_doc
def find_white_matter(
    inst: Any,
    *,
    method: str = "labels",
    contacts: pd.DataFrame | None = None,
    segmentation: FilePath | None = None,
    threshold: float | None = None,
    gray: Sequence[str] | None = None,
    picks: Any = None,
) -> list[str]:
    """List the good channels in white matter.

    Parameters
    ----------
    inst : Epochs | Raw
        The recording. Only ``"power"`` reads its signals.
    %(white_matter)s
    contacts : DataFrame | None
        The table of `read_contacts`, with the tissue or the positions.
    %(segmentation)s
    %(white_threshold)s
    gray : list of str | None
        The channels to compare with, for ``"power"``; Parish et al. use the medial temporal lobe.
        Their median counts. None takes the half of the depth contacts with most 2–12 Hz power.
    %(picks_measured)s

    Returns
    -------
    list of str
        Their names.

    See Also
    --------
    WhiteMatter : The reference that is made of them.

    References
    ----------
    %(parish2023)s

    Examples
    --------
    >>> from mne_carla import find_white_matter
    %(example_epochs)s
    >>> import pandas as pd
    >>> tissue = ["gray", "white", "white"]
    >>> contacts = pd.DataFrame({"name": ["B1", "B2", "B3"], "tissue": tissue})
    >>> find_white_matter(epochs, contacts=contacts)
    ['B2', 'B3']
    """
    check_option("method", method, ("labels", "density", "power"))
    names = [name for name in pick_names(inst.info, picks) if name not in inst.info["bads"]]
    if threshold is not None:
        check_number("threshold", threshold, -1, 1, closed=True)
    if method == "power":
        return _by_power(inst, names, gray, _MAX_POWER_RATIO if threshold is None else threshold)
    if method == "density":
        if contacts is None or segmentation is None:
            raise ValueError('method="density" needs both contacts and segmentation.')
        density = compute_tissue_density(contacts, segmentation).to_numpy()
        white = density <= (_MAX_DENSITY if threshold is None else threshold)
        contacts = contacts.assign(tissue=np.where(white, "white", "other"))
    layout = recorded_layout(inst.info, contacts)
    if not any(layout.value(name, "tissue") for name in names):
        raise ValueError(
            "No channel's tissue is known. Use a dataset whose electrodes.tsv has anatomical labels"
            + advice(
                ' as contacts=read_contacts(...), or method="power".', ", or --param method=power."
            )
        )
    return [name for name in names if layout.value(name, "tissue") == "white"]


@fill_doc
def compute_tissue_density(contacts: pd.DataFrame, segmentation: FilePath) -> pd.Series:
    """Compute each contact's proximal tissue density: how much gray matter lies around it.

    It is (gray − white) / (gray + white) over the voxels of a 3 mm cube around the contact. The
    measure is that of Mercier et al. (2017), as Parish et al. (2023) describe it. Needs the
    ``anatomy`` extra.

    Parameters
    ----------
    contacts : DataFrame
        With ``name``, and ``x``, ``y``, ``z`` in metres in the segmentation's scanner RAS space.
        They are in its surface RAS instead if `read_electrodes` has found that.
    segmentation : path-like
        A FreeSurfer volume such as ``aparc+aseg.mgz``.

    Returns
    -------
    Series
        By name: −1 in white matter, 1 in gray, NaN without position or brain tissue.

    See Also
    --------
    find_white_matter : Applies a threshold to it.

    References
    ----------
    %(parish2023)s
    """
    nibabel = import_optional("nibabel", "anatomy", "Reading a segmentation")
    image = nibabel.load(segmentation)
    labels, to_voxel = np.asanyarray(image.dataobj), np.linalg.inv(image.affine)
    sizes = np.linalg.norm(image.affine[:3, :3], axis=0)
    reach = np.floor(_CUBE_MM / 2 / sizes + 1e-6).astype(int)
    positions = contacts[["x", "y", "z"]].to_numpy(float) * 1e3
    if contacts.attrs.get("frame") == "surface":
        to_ras = read_atlas(segmentation).to_ras
        to_voxel = to_voxel @ to_ras["scanner"] @ np.linalg.inv(to_ras["surface"])
    density = np.full(len(contacts), np.nan)
    for k in np.flatnonzero(np.isfinite(positions).all(axis=1)):
        voxel = np.rint(nibabel.affines.apply_affine(to_voxel, positions[k])).astype(int)
        cube = labels[tuple(slice(max(c - r, 0), max(c + r + 1, 0)) for c, r in zip(voxel, reach))]
        n_gray, n_white = np.isin(cube, _GRAY).sum(), np.isin(cube, _WHITE).sum()
        if n_gray + n_white:
            density[k] = (n_gray - n_white) / (n_gray + n_white)
    if np.isnan(density).all():
        raise ValueError(
            f"No contact lies in the brain tissue of {segmentation}. Give positions in metres, in "
            "that volume's scanner RAS space."
        )
    table = contacts if "name" in contacts else contacts.reset_index()
    return pd.Series(density, index=table["name"], name="density")


def _by_power(
    inst: Any, names: list[str], gray: Sequence[str] | None, threshold: float
) -> list[str]:
    if inst.info["sfreq"] <= 2 * _GAMMA_HZ[1]:
        raise ValueError(f'method="power" needs a sampling rate above {2 * _GAMMA_HZ[1]} Hz.')
    powers = []
    for site in iter_sites(as_trials(inst), picks=names):
        for trial, good in zip(site.data, site.good):
            if good.sum() > 2:
                bands = _own_powers(trial[site.rows[good]], site.sfreq)
                powers.append(pd.DataFrame(bands, index=np.array(site.ch_names)[good]))
    if not powers:
        raise ValueError('method="power" needs at least three usable channels to compare.')
    # The median over trials keeps the few sites to which a contact responds from counting.
    power = pd.concat(powers).groupby(level=0).median()
    depth = power[[kind != "ecog" for kind in inst.get_channel_types(list(power.index))]]
    if gray is None:
        gray = depth["theta"].nlargest(math.ceil(len(depth) / 2)).index
    elif not len(gray := [gray] if isinstance(gray, str) else gray):
        raise ValueError("gray is empty. Name at least one channel, or pass None.")
    if unknown := [name for name in gray if name not in power.index]:
        raise ValueError(f"gray names channels that are not usable: {listing(unknown)}.")
    level = power.loc[list(gray)].median()
    white = (depth["theta"] <= threshold * level["theta"]) & (depth["gamma"] <= level["gamma"])
    return [name for name in names if white.get(name, False)]


def _own_powers(signals: Array, sfreq: float) -> dict[str, Array]:
    """Give each channel's band powers without what all share, such as the hardware reference."""
    signals = centre(signals)
    length = min(signals.shape[1], int(sfreq))
    median = np.median(signals, axis=0)
    freqs, _, spectra = signal.spectrogram(
        np.vstack([signals - median, median]), sfreq, "hann", length, length // 2, mode="complex"
    )
    off_mains, powers = np.abs(freqs - 60) > _MAINS_MARGIN_HZ, {}
    for name, (low, high) in {"theta": _THETA_HZ, "gamma": _GAMMA_HZ}.items():
        band = spectra[:, (freqs >= low) & (freqs <= high) & off_mains].reshape(len(spectra), -1)
        band, common = band[:-1], band[-1]
        # Gains that differ by a few percent leave that much of a large common signal.
        energy = np.vdot(common, common).real
        if energy > _LARGE_COMMON_RATIO * np.median((np.abs(band) ** 2).sum(axis=1)):
            band = band - np.outer((band @ common.conj()).real / energy, common)
        # The median has noise of its own. The others' mean, led by the quiet ones, has less.
        weights = 1 / np.maximum((np.abs(band) ** 2).sum(axis=1, keepdims=True), 1e-100)
        weights = np.minimum(weights, _MAX_WEIGHT_RATIO * np.median(weights))
        others = ((weights * band).sum(axis=0) - weights * band) / (weights.sum() - weights)
        powers[name] = (np.abs(band - others) ** 2).sum(axis=1)
    return powers
