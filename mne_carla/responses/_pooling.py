"""Sum up the detections of many sites and participants."""

import numpy as np
import pandas as pd

from mne_carla.responses._rows import REGIONS_APART

_STEP = 0.01  # m


def by_participant(detections: pd.DataFrame) -> pd.DataFrame:
    """Give a row for each participant."""
    return _pool(detections, ["participant"])


def by_region(detections: pd.DataFrame) -> pd.DataFrame:
    """Give a row for each stimulated and recorded region. A pair in two counts for both."""
    keys, table = ["stim_label", "label"], detections
    for key in keys:
        table = table.dropna(subset=key)
        table = table.assign(**{key: [text.split(REGIONS_APART) for text in table[key]]}).explode(
            key
        )
    return _pool(table, keys)


def by_distance(detections: pd.DataFrame) -> pd.DataFrame:
    """Give a row for each centimetre of distance from the site."""
    steps = np.floor((detections["distance"] / _STEP).round(6))
    table = detections.assign(distance_from=steps * _STEP, distance_to=(steps + 1) * _STEP)
    return _pool(
        table.round({"distance_from": 6, "distance_to": 6}), ["distance_from", "distance_to"]
    )


def _pool(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    table = table.dropna(subset="significant").reset_index(drop=True)
    responds = table["significant"].astype(bool)
    sizes = (
        table[["amplitude", "latency", "n1_amplitude", "n1_latency"]]
        .abs()
        .where(responds & ~table["obscured"].fillna(False), axis=0)
    )
    pooled = (
        table.assign(significant=responds, local=table["local"], **sizes)
        .groupby(keys)
        .agg(
            n_participants=("participant", "nunique"),
            n_tested=("significant", "size"),
            n_responding=("significant", "sum"),
            share=("significant", "mean"),
            amplitude=("amplitude", "median"),
            latency=("latency", "median"),
            n_local=("local", lambda local: local.sum(min_count=1)),
            n1_amplitude=("n1_amplitude", "median"),
            n1_latency=("n1_latency", "median"),
        )
    )
    return pooled.reset_index()
