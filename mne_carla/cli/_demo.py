"""A small simulated export to try the program on."""

from pathlib import Path
from typing import Any

from mne_carla.simulation._export import write_export

_MARK = ".mne-carla-demo"
_DATASET = "written"  # the mark of an earlier release, whose demo was a dataset and no export


def write_demo(folder: Path) -> dict[str, Any]:
    """Write the export, unless it is there, and give the settings of the command for it."""
    mark, export = folder / _MARK, folder / "export"
    if not mark.exists():
        if folder.is_file() or (folder.exists() and any(folder.iterdir())):
            raise FileExistsError(
                f"{folder} exists and is not a demo. Give another folder: mne-carla demo FOLDER."
            )
        folder.mkdir(parents=True, exist_ok=True)
        mark.touch()
    if mark.read_text() == _DATASET:
        folders = {"bids_dir": folder / "bids", "output_dir": folder / "derivatives"}
        return folders | {"level": "participant", "method": "auto", "detect": True}
    recording, electrodes = export / "recording.vhdr", export / "electrodes.csv"
    if not mark.read_text():
        write_export(recording, electrodes)
        mark.write_text("exported")
    return {"bids_dir": recording, "output_dir": folder, "level": None, "electrodes": electrodes}
