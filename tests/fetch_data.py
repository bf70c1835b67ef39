"""Fetch the public test data from its sources: ``python -m tests.fetch_data FOLDER``.

Then set ``MNE_CARLA_TEST_DATA`` to that folder. ``doc/validation.rst`` has each part's licence, and
``tests/data/sources.txt`` its files. What is there already is not downloaded again.
"""

import hashlib
import json
import re
import shutil
import sys
import urllib.request
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd
from scipy.io import loadmat

SOURCES = Path(__file__).parent / "data" / "sources.txt"
GITHUB = "https://raw.githubusercontent.com"
FETCHED = "fetched.txt"  # tells the tests that what cannot be downloaded is missing by right
# Each loud background's name here, and its standard deviation in µV as the tests know it.
LOUD = {"CH003.npz": ("loud_1.npz", 79.1), "CH012.npz": ("loud_2.npz", 156.3)}


def list_files():
    """Yield each file's address at its source, its place in the folder, and its hash or ""."""
    for line in SOURCES.read_text(encoding="utf-8").splitlines():
        if line.startswith("["):
            repository, commit, there, here = line.strip("[]").split()
        elif not line.startswith("#"):
            source, _, own = line.partition(" > ")
            name, _, digest = source.partition(" ")
            address = str(PurePosixPath(repository, commit, there, name))
            yield address, Path(here, own or name), digest


def download(url, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.partial")
    try:
        with urllib.request.urlopen(url, timeout=60) as source, partial.open("wb") as file:
            shutil.copyfileobj(source, file)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise SystemExit(f"Could not fetch {url} ({error}). Run this again to go on.") from None
    partial.replace(path)


def convert_crp(path):
    """Store trials × times in volts; the authors have times × trials in microvolts."""
    content = loadmat(path, simplify_cells=True)
    np.savez(path.with_suffix(".npz"), data=content["data"].T * 1e-6, times=content["t"])


def convert_loud(path):
    """Store 64 contacts × 5,000 samples in volts, and tell whether they are those of the tests."""
    name, expected = LOUD[path.name]
    with np.load(path) as content:
        microvolts = content["Y"][:5000, :64].T
    np.savez(path.with_name(name), data=(microvolts * 1e-6).astype(np.float32))
    return abs(microvolts.std() - expected) < 0.1


def convert_fields(path):
    """Store one patient's mean responses in volts, and which contacts are usable in each run."""
    content = loadmat(path, simplify_cells=True)
    exported = [str(name) for name in content["chanLabel"]]
    contact = re.compile(r"(\d+)[LR]d(\d+)")
    by_number = {tuple(map(int, m.groups())): m[0] for n in exported if (m := contact.match(n))}
    names = np.array([by_number[int(lead), int(k)] for lead, k, *_ in content["chanInfo"]])
    quiet = ~np.isin(np.arange(len(names)) + 1, content["indNoise"])
    runs = []
    for run in content["ccep"]:
        pair = re.search(r"(\d+[LR]d)(\d+)(?:-| and \d+[LR]d)(\d+)", str(run["label"]))
        if pair and np.shape(run["mean"]) == (len(names), 257) and np.isfinite(run["mean"]).all():
            stimulated = [pair[1] + pair[2], pair[1] + pair[3]]
            near = [f"{pair[1]}{int(k) + step}" for k in pair.group(2, 3) for step in (-1, 0, 1)]
            runs.append(
                (run["mean"] * 1e-6, quiet & ~np.isin(names, near), run["label"], stimulated)
            )
    means, usable, notes, stimulated = map(np.array, zip(*runs))
    np.savez(
        path.with_name(f"patient{path.name[2]}.npz"),
        means=means.astype(np.float32),
        ch_names=names,
        usable=usable,
        notes=notes,
        stimulated=stimulated,
        exported_names=exported,
    )


def count_pulses(path):
    """Count a run's pulses by the plain rules of its dataset, without the package's reader."""
    rows = pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False)
    if "stim_anodes" in rows:
        text = rows["stim_anodes"] + rows["stim_cathodes"]
        pairs = text.str.findall(r"'(\w+)'")
    elif "stim_contacts" in rows:
        pairs = rows["stim_contacts"].replace("n/a", "").str.findall("[^-]+")
    else:
        text = rows["electrical_stimulation_site"]
        pairs = text.where(rows["trial_type"] == "electrical_stimulation", "").str.findall("[^-]+")
    pulses = rows[pairs.map(bool)]
    good = pulses["status"] == "good" if "status" in rows else pd.Series(True, pulses.index)
    sites = good.groupby(pairs[pulses.index].map(lambda pair: "|".join(sorted(pair))))
    spoiled = np.zeros(len(pulses), dtype=bool)
    if "electrodes_involved_onset" in rows:
        wide = rows.query("trial_type == 'artefact' and electrodes_involved_onset == 'all'")
        for start, length in wide[["onset", "duration"]].astype(float).to_numpy():
            spoiled |= pulses["onset"].astype(float).between(start, start + length).to_numpy()
    return {
        "n_pulses": len(pulses),
        "n_sites": len(sites),
        "n_onset_inside_all_channel_artefact": int(spoiled.sum()),
        "sites": {site: {"n": len(own), "n_good": int(own.sum())} for site, own in sites},
    }


def fetch(folder, server=GITHUB):
    """Fill a folder, and list the files that differ from those that the tests were written on."""
    differing, runs = [], {}
    for address, place, digest in list_files():
        path = folder / place
        if not path.exists():
            print(place)
            download(f"{server}/{address}", path)
        if not hashlib.sha256(path.read_bytes()).hexdigest().startswith(digest):
            differing.append(place)
        if place.name in LOUD:
            differing += [] if convert_loud(path) else [place]
        elif place.parts[0] == "background":
            shutil.copyfile(path, path.with_name("seeg.edf"))
        elif path.suffix == ".mat":
            {"crp": convert_crp, "fields": convert_fields}[place.parts[0]](path)
        elif place.parts[0] == "openneuro" and path.name.endswith("_events.tsv"):
            runs[place.relative_to("openneuro").as_posix()] = count_pulses(path)
    (folder / "openneuro" / "expected.json").write_text(json.dumps({"runs": runs}))
    about = {"Name": "One lead of OpenNeuro ds004977", "BIDSVersion": "1.9.0", "License": "CC0"}
    (folder / "ccep_real" / "dataset_description.json").write_text(json.dumps(about))
    shutil.copyfile(SOURCES, folder / FETCHED)
    return differing


if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    for place in fetch(Path(sys.argv[1])):
        print(f"{place} differs from the copy that the tests were written on.", file=sys.stderr)
