"""The tissue at a stimulation site, and whether the size of the reference depends on it."""

import numpy as np
import pandas as pd
from scipy import stats

from mne_carla.core.conditions import stimulated_pairs
from mne_carla.core.contacts import Layout


def site_tissue(excluded: dict[str, str], contacts: pd.DataFrame | None) -> str | None:
    """Give the tissue of a site's stimulated contacts; "mixed" if it differs between them."""
    stimulated = [name for name, reason in excluded.items() if reason == "stimulated"]
    if contacts is None or not stimulated:
        return None
    layout = Layout(list(contacts.reset_index()["name"]), contacts)
    tissues = {layout.value(name, "tissue") for name in stimulated} - {None}
    return "mixed" if len(tissues) > 1 else next(iter(tissues), None)


def tissue_p(sites: pd.DataFrame) -> float:
    """Test whether the reference's share of the channels depends on the site's tissue.

    This is the one-way ANOVA of Huang et al. (2024), over the tissues with two sites or more. A
    site's conditions and runs count as one.
    """
    share = sites["n_reference"].astype(float) / sites["n_candidates"].astype(float)
    known = share.notna() & sites["tissue"].isin(["gray", "white", "subcortical"])
    pairs = stimulated_pairs(sites["site"]).to_numpy() if "site" in sites else np.arange(len(sites))
    keys = [sites["tissue"][known].to_numpy(), pairs[known.to_numpy()]]
    by_tissue = share[known].groupby(keys).mean().groupby(level=0)
    groups = [values for _, values in by_tissue if len(values) > 1]
    if len(groups) < 2 or all(values.nunique() == 1 for values in groups):
        return np.nan
    return float(stats.f_oneway(*groups).pvalue)
