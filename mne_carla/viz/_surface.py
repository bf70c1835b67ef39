"""Values of brain regions on a cortical surface."""

from collections.abc import Mapping
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from mne_carla._checks import import_optional
from mne_carla._docs import fill_doc
from mne_carla._logging import listing, warn
from mne_carla._typing import FilePath
from mne_carla.viz._style import LIGHT, MORE_IS_DARKER, add_colorbar, figure_of, get_axes, styled


@fill_doc
@styled
def plot_regions(
    values: Mapping[str, float] | pd.Series,
    surface: FilePath,
    annotation: FilePath,
    *,
    label: str = "Value",
    axes: Any = None,
) -> Figure:
    """Colour the regions of one hemisphere, seen from both sides. Needs the ``anatomy`` extra.

    Parameters
    ----------
    values : dict | Series
        A value for each region, named as in the annotation; for example the amplitudes of one
        effect from `mne_carla.hfs.pool_responses`. The other regions are gray.
    surface, annotation : path-like
        FreeSurfer files of the same mesh, such as ``lh.inflated`` and ``lh.aparc.annot``.
    label : str
        The colour bar's label, with the unit.
    axes : list of Axes | None
        The panels to draw in: two. None makes a new figure.

    Returns
    -------
    Figure
        The two sides share one colour scale.

    See Also
    --------
    mne_carla.hfs.pool_responses : Gives values by region.
    """
    freesurfer = import_optional("nibabel.freesurfer", "anatomy", "Reading a surface")
    vertices, faces = freesurfer.read_geometry(surface)
    codes, _, raw_names = freesurfer.read_annot(annotation)
    if len(codes) != len(vertices):
        raise ValueError(
            f"{annotation} labels {len(codes)} vertices, but {surface} has {len(vertices)}."
        )
    names, known = [name.decode() for name in raw_names], pd.Series(values, dtype=float).dropna()
    unknown = [region for region in known.index if region not in names]
    if len(unknown) == len(known):
        raise ValueError(f"{annotation} has none of these regions; it has {listing(names)}.")
    if unknown:
        warn(f"{annotation} lacks the regions {listing(unknown)}, so they are not drawn.")
    by_code = np.append(known.reindex(names).to_numpy(), np.nan)  # code -1 is unlabelled
    scale = ScalarMappable(
        Normalize(min(0, known.min()), known.max()),
        matplotlib.colormaps[MORE_IS_DARKER].with_extremes(bad=LIGHT),
    )
    colours, corners = scale.to_rgba(by_code[codes[faces[:, 0]]]), vertices[faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facing = np.abs(normals[:, 0]) / np.maximum(np.linalg.norm(normals, axis=1), 1e-12)
    colours[:, :3] *= 0.7 + 0.3 * facing[:, None]

    panels = get_axes(axes, (9, 3.6), columns=2)
    seamless: Any = {"antialiaseds": False, "linewidths": 0, "rasterized": True}
    for ax, side, title in zip(panels, (-1, 1), ("From the left", "From the right")):
        order = np.argsort(side * corners[..., 0].mean(axis=1))  # the nearest faces are drawn last
        shapes = corners[order][..., 1:] * [side, 1]
        ax.add_collection(PolyCollection(shapes, facecolors=colours[order], **seamless))
        ax.autoscale_view()
        ax.set(title=title, aspect="equal")
        ax.set_axis_off()
    add_colorbar(scale, panels[1], label)
    return figure_of(panels[0])
