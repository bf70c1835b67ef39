"""The command line."""

import argparse
from pathlib import Path

import pandas as pd

from mne_carla.io._read import read_ccep_bids
from mne_carla.io._run import list_runs
from mne_carla.reference._carla import CARLA


def main() -> None:
    """Re-reference every run of a dataset."""
    parser = argparse.ArgumentParser()
    for name in ("bids_dir", "output_dir"):
        parser.add_argument(name, type=Path)
    parser.add_argument("level", choices=["participant"])
    args = parser.parse_args()
    args.output_dir.mkdir(parents=True, exist_ok=True)
    for run in list_runs(args.bids_dir):
        epochs = read_ccep_bids(run)
        carla = CARLA().fit(epochs)
        for index, site in enumerate(carla.results_):
            carla.transform(epochs[site]).save(args.output_dir / f"{run.stem}_desc-{index}_epo.fif")
        chosen = [(site, ",".join(result.channels)) for site, result in carla.results_.items()]
        table = pd.DataFrame(chosen, columns=["site", "channels"])
        table.to_csv(args.output_dir / f"{run.stem}_sites.tsv", sep="\t", index=False)
