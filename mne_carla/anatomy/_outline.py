"""A brain's outline from three sides, which figures draw behind the contacts.

An outline is JSON text, so that it can travel in a table's ``attrs`` and be stored as it is. For
each view it has the closed lines of each part, in mm.
"""

import json
from contextlib import suppress
from functools import cache
from typing import Any

import mne
import numpy as np
import pandas as pd
from contourpy import contour_generator
from scipy import ndimage

from mne_carla._typing import Array
from mne_carla.anatomy._atlas import CEREBRUM, Atlas, label_names

VIEWS = {"From above": (0, 1), "From behind": (0, 2), "From the right": (1, 2)}
_MESIAL = (17, 18, 53, 54)  # the hippocampus and the amygdala
_VENTRICLES = (4, 43)
_MIN_LINE_POINTS = 12  # any shorter line is a speck


def patient_outline(atlas: Atlas, frame: str) -> str:
    """Outline the brain, each hemisphere, the lateral ventricles and the mesial temporal nuclei."""
    names = {code: label_names()[code] for code in CEREBRUM.tolist() if code in label_names()}
    sides = [
        [code for code, name in names.items() if any(mark in name for mark in marks)]
        for marks in (("Left-", "-lh-", "_lh_"), ("Right-", "-rh-", "_rh_"))
    ]
    indices = np.argwhere(atlas.codes)
    codes = atlas.codes[tuple(indices.T)]
    points = mne.transforms.apply_trans(atlas.to_ras[frame], indices)
    parts = {
        "brain": [points],
        "hemispheres": [points[np.isin(codes, side)] for side in sides],
        "ventricles": [points[np.isin(codes, _VENTRICLES)]],
        "mesial": [points[np.isin(codes, _MESIAL)]],
    }
    return _outline(parts, atlas.sizes.max())


@cache
def template_outline() -> str | None:
    """Outline the MNI152 brain and its two halves; None without nilearn."""
    with suppress(ImportError):
        from nilearn.datasets import load_mni152_brain_mask

        mask = load_mni152_brain_mask()
        indices = 2 * np.argwhere(np.asarray(mask.dataobj)[::2, ::2, ::2])
        points = mne.transforms.apply_trans(mask.affine, indices)
        halves = [points[side * points[:, 0] > 0] for side in (-1, 1)]
        return _outline({"brain": [points], "hemispheres": halves}, 2.0)
    return None


def outline_of(contacts: pd.DataFrame | None) -> dict[str, Any] | None:
    """Give the lines of the brain that a table's positions lie in, by view and part."""
    about = {} if contacts is None else contacts.attrs
    text = about.get("outline") or (about.get("frame") == "mni" and template_outline())
    return json.loads(text) if text else None


def _outline(parts: dict[str, list[Array]], step: float) -> str:
    views = {
        title: {
            name: [line for points in clouds for line in _silhouette(points[:, axes], step)]
            for name, clouds in parts.items()
        }
        for title, axes in VIEWS.items()
    }
    return json.dumps(views, separators=(",", ":"))


def _silhouette(points: Array, step: float) -> list[Any]:
    """Draw lines around the centres of voxels, as seen in a plane."""
    if not len(points):
        return []
    corner = points.min(axis=0) - 4 * step
    cells = np.rint((points - corner) / step).astype(int)
    image = np.zeros(cells.max(axis=0) + 5, dtype=bool)
    image[tuple(cells.T)] = True
    smooth = ndimage.gaussian_filter(ndimage.binary_fill_holes(image).astype(float), 0.8)
    lines: Any = contour_generator(z=smooth.T).lines(0.5)
    kept = [line[:: max(1, round(2 / step))] for line in lines if len(line) >= _MIN_LINE_POINTS]
    return [(corner + line * step).round(1).tolist() for line in kept]
