"""A small simulated dataset to try the program on."""

from pathlib import Path

from mne_carla.simulation import simulate_ccep, write_bids

_MARK = ".mne-carla-demo"


def write_demo(folder: Path) -> Path:
    """Write the dataset, unless it is there, and give its root. Its last site is contaminated."""
    root = folder / "bids"
    if not (folder / _MARK).exists():
        if folder.is_file() or (folder.exists() and any(folder.iterdir())):
            raise FileExistsError(
                f"{folder} exists and is not a demo. Give another folder: mne-carla demo FOLDER."
            )
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _MARK).touch()
    if not (folder / _MARK).read_text():
        epochs, _ = simulate_ccep(
            n_channels=60,
            n_responsive=15,
            sites=4,
            amplitude=300e-6,
            global_amplitude=[0, 0, 0, 200e-6],
            n_cancelling=8,
            sfreq=1000,
            realistic=True,
        )
        write_bids(epochs, root, overwrite=True)
        (folder / _MARK).write_text("written")
    return root
