"""Read a FreeSurfer segmentation, and look around a point in it. Lengths are in millimetres."""

import math
import zlib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import mne
import numpy as np

from mne_carla._checks import import_optional
from mne_carla._typing import Array, FilePath
from mne_carla.core.limits import Limit

# FreeSurfer's codes.
CORTICES = np.r_[3, 1000:1036, 11100:11176], np.r_[42, 2000:2036, 12100:12176]  # left, right
CORTEX = np.concatenate(CORTICES)
NUCLEI = np.r_[9:14, 17, 18, 26, 28, 48:55, 58, 60]
WHITE = np.r_[2, 41, 77:80, 251:256, 3000:3036, 4000:4036, 5001, 5002]
CEREBRUM = np.r_[CORTEX, NUCLEI, WHITE]
CEREBELLAR_GRAY, CEREBELLAR_WHITE = np.r_[8, 47], np.r_[7, 46]
OUTSIDE = np.r_[0, 16, 24, CEREBELLAR_GRAY, CEREBELLAR_WHITE]  # what borders on the cerebrum

_REACH_MM = 12.0  # the farthest that anything is looked for


@dataclass(frozen=True, eq=False)
class Atlas:
    """A volume of codes, whose axes run left, down and forward, as FreeSurfer's do.

    ``to_ras`` has the affine from voxels to each of its frames, ``"surface"`` and ``"scanner"``.
    """

    path: Path
    codes: Array
    to_ras: dict[str, Array]

    @property
    def sizes(self) -> Array:
        """The edges of a voxel."""
        return np.linalg.norm(self.to_ras["scanner"][:3, :3], axis=0)

    @property
    def is_conformed(self) -> bool:
        """Whether it has FreeSurfer's own grid, without which its surface RAS is not the patient's.

        That grid is a cube of 256 mm or more along the scanner's axes.
        """
        tilt = np.abs(self.to_ras["surface"] - self.to_ras["scanner"])[:3, :3].max()
        edges = self.sizes * self.codes.shape
        return bool(tilt < 1e-3 and np.ptp(edges) < 0.5 and edges.min() > 255)

    def voxels(self, points: Array, frame: str) -> Array:
        """Turn points of a frame into voxel indices, with their fractions."""
        return mne.transforms.apply_trans(np.linalg.inv(self.to_ras[frame]), points)

    def codes_at(self, voxels: Array) -> Array:
        """Give the code of the voxel that each point lies in; 0 outside the volume."""
        indices = np.rint(voxels).astype(int)
        inside = ((indices >= 0) & (indices < self.codes.shape)).all(axis=1)
        found = np.zeros(len(voxels), dtype=int)
        found[inside] = self.codes[tuple(indices[inside].T)]
        return found

    def nearest(self, voxels: Array, wanted: Array) -> tuple[Array, Array]:
        """Give each point's distance to the nearest voxel with a wanted code, and that code.

        The distance is 0 within such a voxel. With none in reach, it is the reach, with code 0.
        """
        is_wanted = np.isin(np.arange(max(label_names()) + 1), wanted)
        codes, sizes = self.codes_at(voxels), self.sizes
        distances = np.where(is_wanted[codes], 0.0, _REACH_MM)
        for k in np.flatnonzero(distances):
            low, high = (
                np.rint(voxels[k] + way * _REACH_MM / sizes).astype(int) for way in (-1, 1)
            )
            cube = self.codes[tuple(map(slice, low.clip(0), (high + 1).clip(0)))]
            found = np.argwhere(is_wanted[cube])
            lengths = np.linalg.norm((found + low.clip(0) - voxels[k]) * sizes, axis=1)
            distances[k] = lengths.min(initial=_REACH_MM)
            codes[k] = cube[tuple(found[lengths.argmin()])] if distances[k] < _REACH_MM else 0
        return distances, codes


@cache
def label_names() -> dict[int, str]:
    """Give FreeSurfer's name for each code."""
    return {int(code): name for name, code in mne.read_freesurfer_lut()[0].items()}


def read_atlas(fname: FilePath) -> Atlas:
    """Read a volume such as ``aparc+aseg.mgz``, and require that it is a segmentation."""
    nibabel, path = import_optional("nibabel", "anatomy", "Reading an atlas"), Path(fname)
    remedy = "Give a FreeSurfer segmentation, such as the patient's mri/aparc+aseg.mgz."
    if not path.is_file():
        raise FileNotFoundError(f"The atlas {path} is no file. {remedy}")
    try:
        image = nibabel.load(path)
        if (size := math.prod(map(int, image.shape))) <= Limit.VOXELS.value[0]:
            values, affine = np.squeeze(np.asanyarray(image.dataobj)), image.affine
    except (
        *(OSError, EOFError, ValueError, TypeError, AttributeError, KeyError, zlib.error),
        *(nibabel.filebasedimages.ImageFileError, nibabel.spatialimages.HeaderDataError),
        nibabel.freesurfer.mghformat.MGHError,
    ) as error:
        raise ValueError(f"The atlas {path} cannot be read ({error}). {remedy}") from None
    Limit.VOXELS.check(size, path)
    labelled = values[values != 0]
    present, counts = np.unique(labelled, return_counts=True)
    known, cerebral = np.isin(present, list(label_names())), np.isin(present, CEREBRUM)
    # The intensities of an MRI are codes too, but few of them are those of the cerebrum.
    if values.ndim != 3 or not counts[cerebral].sum() > len(labelled) / 2:
        raise ValueError(f"The atlas {path} does not hold FreeSurfer's labels. {remedy}")
    if not known.all():
        values = np.where(np.isin(values, present[known]), values, 0)

    turn = nibabel.orientations.ornt_transform(
        nibabel.io_orientation(affine), nibabel.orientations.axcodes2ornt("LIA")
    )
    affine = affine @ nibabel.orientations.inv_ornt_aff(turn, values.shape)
    codes = nibabel.orientations.apply_orientation(values, turn).astype(np.int16)
    # Surface RAS runs along the volume's own axes, and has its origin in the volume's centre.
    surface = np.eye(4)
    surface[:3, :3] = [[-1, 0, 0], [0, 0, 1], [0, -1, 0]] * np.linalg.norm(affine[:3, :3], axis=0)
    surface[:3, 3] = -surface[:3, :3] @ np.divide(codes.shape, 2)
    return Atlas(path, codes, {"surface": surface, "scanner": affine})
