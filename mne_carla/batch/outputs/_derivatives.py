"""Read the output of a batch run."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import mne
import pandas as pd

from mne_carla._docs import fill_doc
from mne_carla._files import check_version
from mne_carla._logging import listing
from mne_carla._typing import FilePath
from mne_carla.batch import _tables
from mne_carla.batch._job import FORMAT_VERSION, stored_parameters
from mne_carla.batch.outputs._dataset import as_labels, read_description
from mne_carla.batch.outputs._names import CONTINUOUS, run_folder, site_label, spellings
from mne_carla.batch.outputs._rebuilding import rebuild_site
from mne_carla.io._text import read_json, read_text, visible
from mne_carla.io.bids._read import read_ccep_raw
from mne_carla.io.bids._run import entities_of
from mne_carla.reference._storage import read_reference


@fill_doc
@dataclass(frozen=True, eq=False)
class Derivatives:
    """The output of a batch run. Its tables are loaded; its signals are read on request.

    A ``recording`` is a run's name without suffix, such as ``"sub-01_task-ccep_run-01"``. It can
    be left out where only one fits.

    Attributes
    ----------
    root : Path
        The folder.
    sites : DataFrame
        A row for each ``participant``, ``recording`` and ``site``. It has the site's ``tissue``;
        ``n_trials``, ``n_candidates`` and ``n_reference``; ``line_freq``; the R² under several
        references (``r2_*``); ``contaminated`` with its evidence (``contamination_*``); the
        ``method`` that ``"auto"`` used and the ``method_reason``; ``warnings``, ``error``, and the
        ``file`` of its epochs.
    channels : DataFrame
        A row for each site and ``channel``: its ``rank`` and ``score``, whether it was ``used`` in
        the reference, and why it was ``excluded``. ``--crp`` adds the columns of `compute_crp`.
    responses : DataFrame
        All runs' tables of `mne_carla.hfs.compute_responses`; empty without ``--trains``.
    parameters : dict
        The parameters of each recording.
    detections : DataFrame
        All runs' tables of `detect_responses`; empty without ``--detect``.

    See Also
    --------
    read_derivatives : Makes this object.

    Examples
    --------
    >>> from tempfile import mkdtemp
    >>> from mne_carla import read_derivatives, run_batch
    >>> from mne_carla.simulation import simulate_ccep, write_bids
    >>> path = write_bids(simulate_ccep(n_channels=30, sfreq=250)[0], mkdtemp())
    >>> out = mkdtemp()
    >>> done = run_batch(path.root, out, report=False, verbose=False)
    >>> results = read_derivatives(out)
    >>> len(results.read_epochs("A1-A2"))
    12
    """

    root: Path
    sites: pd.DataFrame = field(repr=False)
    channels: pd.DataFrame = field(repr=False)
    responses: pd.DataFrame = field(repr=False)
    parameters: dict[str, dict[str, Any]] = field(repr=False)
    detections: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)

    def _path(self, ending: str, recording: str | None, label: str | None = None) -> Path:
        names = list(self.parameters) if recording is None else [recording]
        paths = [
            path
            for name in names
            for spelled in spellings(name, ending, label)
            if (path := run_folder(self.root, name) / spelled).exists()
        ]
        if len(paths) != 1:
            problem = "Several recordings have" if paths else "No recording has"
            remedy = f"The recordings are {listing(self.parameters)}; name one."
            if not paths and ending.endswith(".vhdr"):
                remedy = "A batch run writes it with --continuous."
            raise ValueError(f"{problem} the file *_{ending}. {remedy}")
        return paths[0]

    def read_epochs(
        self,
        site: str,
        recording: str | None = None,
        *,
        full_rate: bool = False,
        bids_dir: FilePath | None = None,
        password: str | None = None,
    ) -> mne.BaseEpochs:
        """Read a site's re-referenced epochs.

        If the batch run stored none, they are rebuilt from the dataset and the saved fit. That is
        refused if the run's files have changed, or if the result is not what it was then.

        Parameters
        ----------
        site : str
            The site's name.
        recording : str | None
            The run.
        full_rate : bool
            If the epochs were stored at a lower rate, rebuild them at the recording's.
        bids_dir : path-like | None
            The dataset to rebuild from. None looks where it was, as seen from the output folder.
        password : str | None
            The password of an encrypted MEF3 file to rebuild from.

        Returns
        -------
        Epochs
            Loaded.
        """
        rows = finished(self.sites)
        rows = rows[rows["recording"] == recording] if recording else rows
        names, turned = set(rows["site"]), "-".join(str(site).split("-")[::-1])
        site = turned if site not in names and turned in names else site  # A2-A1 is A1-A2
        own = rows[rows["site"] == site]
        if own.empty:
            raise ValueError(
                f"There are no epochs of {site!r}; the sites are {listing(rows['site'].unique())}."
            )
        if len(own) > 1:
            raise ValueError(
                f"Several recordings have the site {site}: {listing(own['recording'])}. Name one."
            )
        recording, stored = str(own["recording"].iloc[0]), own["file"].notna().all()
        if full_rate or not stored:
            sidecar = json.loads(read_text(self._path("epo.json", recording, site_label(site))))
            if "Rebuilding" in sidecar:
                source = None if bids_dir is None else Path(bids_dir)
                return rebuild_site(self.root, recording, sidecar, source, password)
        path = self._path("epo.fif", recording, site_label(site))
        return _in_frame(mne.read_epochs(path, verbose=False), path)

    def read_evokeds(self, recording: str | None = None) -> dict[str, mne.Evoked]:
        """Read a run's mean responses.

        Parameters
        ----------
        recording : str | None
            The run.

        Returns
        -------
        dict of Evoked
            By site.
        """
        path = self._path("ave.fif", recording)
        return {e.comment: _in_frame(e, path) for e in mne.read_evokeds(path, verbose=False)}

    def read_reference(self, recording: str | None = None) -> Any:
        """Read a run's fitted reference, for the methods that choose channels per site.

        Parameters
        ----------
        recording : str | None
            The run.

        Returns
        -------
        reference
            As from `read_reference`.
        """
        return read_reference(self._path("reference.npz", recording))

    def read_raw(self, recording: str | None = None) -> mne.io.BaseRaw:
        """Read a run's continuous recording, if it was written.

        Parameters
        ----------
        recording : str | None
            The run.

        Returns
        -------
        Raw
            Lazy, with its pulses, other events, gaps and switches of reference annotated.
        """
        path = self._path("ieeg.vhdr", recording, CONTINUOUS)
        reader = self.parameters.get(recording or "", next(iter(self.parameters.values())))[
            "reader"
        ]
        kept = {key: reader[key] for key in ("tmin", "tmax", "space")}
        # The reader's warnings about this run were given when it was made, and are in its sidecars.
        return read_ccep_raw(path, **kept, verbose="error")


def finished(sites: pd.DataFrame) -> pd.DataFrame:
    """Keep the rows of the sites that did not fail."""
    return sites[sites["site"].notna() & sites["error"].isna()]


def _in_frame(inst: Any, path: Path) -> Any:
    """Restore the frame of the positions, which a FIF file loses."""
    sidecar = path.with_suffix(".json")
    if (
        frame := (read_json(sidecar) if sidecar.exists() else {}).get("coordinateframe")
    ) is not None:
        for item in (*inst.info["chs"], *inst.info["dig"]):
            item["coord_frame"] = frame
    return inst


@fill_doc
def read_derivatives(output_dir: FilePath, *, participant_label: Any = None) -> Derivatives:
    """Read what `run_batch` or the command line wrote.

    Parameters
    ----------
    output_dir : path-like
        The output folder.
    participant_label : str | list of str | None
        Take only these participants.

    Returns
    -------
    Derivatives
        Its tables, and methods that read its signals.

    See Also
    --------
    Derivatives : What it returns.
    run_batch : Makes the results.

    Examples
    --------
    >>> from tempfile import mkdtemp
    >>> from mne_carla import read_derivatives, run_batch
    >>> from mne_carla.simulation import simulate_ccep, write_bids
    >>> path = write_bids(simulate_ccep(n_channels=30, sfreq=250)[0], mkdtemp())
    >>> out = mkdtemp()
    >>> done = run_batch(path.root, out, report=False, verbose=False)
    >>> results = read_derivatives(out)
    >>> len(results.read_epochs("A1-A2"))
    12
    """
    root, wanted = Path(output_dir), as_labels(participant_label, "sub")
    if not (root / "README").exists() and (root / "derivatives" / "README").exists():
        raise ValueError(
            f"{root} does not hold the output of mne-carla; {root / 'derivatives'} does."
        )
    read_description(root)
    parameters: dict[str, dict[str, Any]] = {}

    def gather(suffix: str, columns: _tables.Columns) -> pd.DataFrame:
        tables = []
        for path in visible(root.glob(f"sub-*/**/*_{suffix}.tsv")):
            recording = path.name.removesuffix(f"_{suffix}.tsv")
            participant = entities_of(recording)["sub"]
            if wanted is None or participant in wanted:
                sidecar = json.loads(path.with_suffix(".json").read_text(encoding="utf-8"))
                check_version(sidecar.get("FormatVersion"), FORMAT_VERSION, path)
                parameters[recording] = stored_parameters(sidecar)
                numeric = dict.fromkeys(
                    sidecar.get("NumericEventColumns", []), _tables.Column("float64", "")
                )
                table = _tables.read_tsv(path, columns | numeric)
                table.insert(0, "recording", pd.Series(recording, table.index, "string"))
                table.insert(0, "participant", pd.Series(participant, table.index, "string"))
                tables.append(table)
        filled = [table for table in tables if len(table)]
        return (
            pd.concat(filled, ignore_index=True)
            if filled
            else _tables.make_table([], _tables.RUN | columns)
        )

    # Earlier formats lack some columns, which are then missing in every row.
    sites = _tables.make_table(gather("sites", _tables.SITES), _tables.RUN | _tables.SITES)
    channels = gather("sitechannels", _tables.CHANNELS | _tables.CRP)
    responses = gather("responses", _tables.RESPONSES)
    detections = gather("detections", _tables.DETECTIONS)
    lacking = {k: column for k, column in _tables.DETECTIONS.items() if k not in detections}
    detections = detections.join(_tables.make_table(detections, lacking))
    found = {entities_of(recording)["sub"] for recording in parameters}
    if missing := sorted(set(wanted or []) - found):
        raise ValueError(f"{root} has no results of the participants {listing(missing)}.")
    return Derivatives(root, sites, channels, responses, parameters, detections)
