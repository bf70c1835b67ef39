"""Whatever a user does, in whatever order, no old result passes for a current one.

After each step the outputs are those of a fresh run with the same input and settings, or the
command has said that they are not. ``MNE_CARLA_SEQUENCES=100`` plays so many of each kind.
"""

import contextlib
import hashlib
import io
import json
import os
import re
import shutil
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, note, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)
from matplotlib.figure import Figure

import mne_carla as mc
from tests.batch import small
from tests.batch.helpers import command

PARAMETERS = {"--method": ["average", "low-variance", "bipolar"], "--tmax": ["0.6"]}
PARAMETERS["--by"] = ["stim_current"]
OPTIONS = st.fixed_dictionaries(
    {},
    optional={flag: st.sampled_from(values) for flag, values in PARAMETERS.items()}
    | dict.fromkeys(["--detect", "--crp", "--continuous", "--no-epochs"], st.just("")),
)
THEN = st.sampled_from(["run", "run", "group", "nothing"])
PLACE = st.integers(0, 999)


def words_of(options):
    return [word for pair in options.items() for word in pair if word]


def files_in(folder, pattern="*"):
    return sorted(path for path in folder.rglob(pattern) if path.is_file())


def said(*words):
    """Run the command, and give its exit code and all that it printed."""
    text = io.StringIO()
    with contextlib.redirect_stdout(text), contextlib.redirect_stderr(text):
        code = command(*words)
    note(f"{' '.join(map(str, words))} gave {code}:\n{text.getvalue()}")
    assert "Traceback" not in text.getvalue()
    return code, text.getvalue()


def assert_same_table(found, expected, name):
    """A user may have added columns. CRP may have been given epochs of 32 bits."""
    pd.testing.assert_frame_equal(found[list(expected)], expected, rtol=1e-3, atol=1e-12, obj=name)


def assert_same_files(found, fresh, pattern):
    ours, theirs = (
        {path.name: path for path in root.glob(pattern) if path.suffix != ".html"}
        for root in (found, fresh)
    )
    assert ours.keys() == theirs.keys()
    for name, (a, b) in ((name, (ours[name], theirs[name])) for name in ours):
        if name.endswith("_notices.tsv"):  # a fresh run cannot know what was lost
            kept = (small.read(path).query("code != 'decisions_lost'") for path in (a, b))
            assert_same_table(*(table.reset_index(drop=True) for table in kept), name)
        elif name.endswith(".tsv"):
            assert_same_table(*(pd.read_csv(path, sep="\t") for path in (a, b)), name)
        elif name.endswith("_epo.fif"):
            np.testing.assert_array_equal(*(mne.read_epochs(path).get_data() for path in (a, b)))
        elif name.endswith("_ave.fif"):
            means = ({e.comment: e.data for e in mne.read_evokeds(path)} for path in (a, b))
            np.testing.assert_equal(*means)
        elif name.endswith("_reference.npz"):
            np.testing.assert_equal(*(dict(np.load(io.BytesIO(p.read_bytes()))) for p in (a, b)))
        elif name.endswith(".json") and not name.endswith("_record.json"):
            assert json.loads(a.read_bytes()) == json.loads(b.read_bytes()), name
        elif not name.endswith(".json"):
            assert a.read_bytes() == b.read_bytes(), name


class Sequences(RuleBasedStateMachine):
    """A user's folder. ``options`` are those that its results must have been made with."""

    def __init__(self, shared):
        super().__init__()
        self.shared = shared  # the fresh runs of all sequences
        self.temporary = Path(tempfile.mkdtemp())
        self.home = self.temporary / "home0"
        self.home.mkdir()
        self.options, self.typed, self.count = {}, [], 0
        self.prepare()

    @property
    def bids(self):
        return self.home / "bids"

    @property
    def out(self):
        return self.home / "derivatives"

    def export(self):
        """Give the files of the clinic, which the group level knows only by their conversion."""
        return [
            path.read_bytes()
            for path in map(self.home.joinpath, ("a.edf", "contacts.tsv"))
            if path.exists()
        ]

    def teardown(self):
        shutil.rmtree(self.temporary)

    def fresh(self, options):
        """Process a copy of the input in a new folder, and give its derivatives."""
        decisions = files_in(self.out, "sub-*_decisions.tsv") if self.out.exists() else []
        inputs = [(p.name, p.read_bytes()) for p in [*self.inputs(), *decisions]]
        home = self.shared / hashlib.sha256(repr([inputs, options]).encode()).hexdigest()
        if not home.exists():
            words = [*self.copy_input(home), *small.PLAIN, *words_of(options)]
            said(*words)
            for path in decisions:
                if (copy := home / path.relative_to(self.home)).parent.exists():
                    shutil.copy(path, copy)
            if decisions:
                said(*words)
            said(home / "bids", home / "derivatives", "group", "--no-report")
        return home / "derivatives"

    def process(self, options, *more):
        """Run the command, and require a fresh run's outputs unless it says otherwise."""
        kept = {} if "--overwrite" in more else self.options
        code, text = said(*self.form(self.home), *small.PLAIN, *words_of(options), *more)
        if code == 2:
            assert "error:" in text
            return code
        wanted = kept | options
        if "--review" in more:
            wanted["--detect"] = ""
        # The flag that stores less is kept only by a command that takes over other settings.
        if "--no-epochs" not in options and not re.search("Taken from.*--no-epochs", text):
            wanted.pop("--no-epochs", None)
        assert all(wanted[flag] == kept[flag] for flag in kept.keys() & PARAMETERS.keys())
        if code != 0:
            assert ("failed:" if code == 1 else "stopped") in text
            self.after_a_stop(wanted)
            return code
        self.options, self.converted, fresh = wanted, self.export(), self.fresh(wanted)
        for folder in self.bids.glob("sub-*"):
            assert_same_files(self.out, fresh, f"{folder.name}/ieeg/*")
        for report in self.out.glob("sub-*/ieeg/*_report.html"):
            for row in small.read(str(report).replace("report.html", "notices.tsv")).itertuples():
                assert row.site == "n/a" or row.site.partition("/")[0] in small.page(report)
        if {p.name for p in self.out.glob("sub-*")} - {p.name for p in self.bids.glob("sub-*")}:
            assert "not in the dataset" in text
        return code

    def after_a_stop(self, wanted):
        """A stopped command may have begun with its settings, or not. They are stated from now."""
        self.unsettled = wanted

    unsettled = None

    def then(self, step):
        if step == "run":
            self.run({}, False, False)
        elif step == "group":
            self.group()

    @initialize(options=OPTIONS)
    def first_run(self, options):
        assert self.process({"--method": "average"} | options) == 0

    @rule(options=OPTIONS, overwrite=st.booleans(), report=st.sampled_from([False] * 7 + [True]))
    def run(self, options, overwrite, report):
        if self.unsettled is not None:
            options, overwrite = self.unsettled, True
        elif overwrite:
            options = {"--method": "average"} | options
        with mock.patch.object(small, "PLAIN", small.PLAIN[report:]):
            if self.process(options, *["--overwrite"][:overwrite]) == 0:
                self.unsettled = None

    @rule(
        options=OPTIONS,
        step=st.integers(0, 150),
        fault=st.sampled_from([KeyboardInterrupt, OSError]),
        then=THEN,
    )
    def stopped(self, options, step, fault, then):
        """Ctrl-C or a full disk, at any change of a file."""
        left, options = [step], {"--method": "average"} | options

        def failing(function):
            def call(path, *args, **keywords):
                if self.home in path.parents:
                    left[0] -= 1
                    if left[0] == -1 or (left[0] < 0 and fault is OSError):
                        raise fault(28, "No space left on device")
                return function(path, *args, **keywords)

            return call

        with mock.patch.multiple(Path, replace=failing(Path.replace), unlink=failing(Path.unlink)):
            code, text = said(
                *self.form(self.home), *small.PLAIN, *words_of(options), "--overwrite"
            )
        assert code != 0 or left[0] >= 0 or "No space" not in text
        self.after_a_stop(options)
        self.then(then)

    @rule(then=THEN)
    def one_site(self, then):
        """Add a measure at the site that all runs have."""
        if self.unsettled is None and "--no-epochs" not in self.options:
            code, _ = said(*self.form(self.home), *small.PLAIN, "--site", "H1-H2", "--crp")
            self.after_a_stop(self.options | {"--crp": ""})
            if code == 0:
                self.options, self.unsettled = self.unsettled, None
        self.then(then)

    @rule()
    def group(self):
        code, text = said(self.bids, self.out, "group", "--no-report")
        is_whole = not any(word in text for word in ("no results", "unfinished"))
        if code == 0 and is_whole and self.unsettled is None and self.converted == self.export():
            notices = set(small.read(self.out / "group_notices.tsv")["code"])
            if not notices & {"site_not_processed", "site_failed"}:
                fresh = self.fresh(self.options)
                for name in ("sites", "distances") if "--detect" in self.options else ["sites"]:
                    assert_same_files(self.out, fresh, f"group_{name}.tsv")
        assert code == 0 or "error:" in text

    @rule(decision=st.sampled_from(["accept", "reject"]), channel=st.sampled_from(["M3", "M6"]))
    def review(self, decision, channel):
        if self.unsettled is None:
            row = {"participant": "01", "site": "H1-H2", "channel": channel, "decision": decision}
            small.write(path := self.home / "review.tsv", [row])
            for folder in self.bids.glob("sub-*"):  # one command is for one run
                small.write(path, [row | {"participant": folder.name[4:]}])
                said(*self.form(self.home), *small.PLAIN, "--review", path)
            self.after_a_stop(self.options | {"--detect": ""})
            self.run({}, False, False)

    @rule(place=PLACE, kind=st.sampled_from(["status", "site", "channel"]), then=THEN)
    def edit_a_sidecar(self, place, kind, then):
        paths = files_in(
            self.bids, "sub-*_channels.tsv" if kind == "channel" else "sub-*_events.tsv"
        )
        with contextlib.suppress(ZeroDivisionError, ValueError, KeyError, NameError):
            path = paths[place % len(paths)]
            if kind == "channel":
                small.edit(path, f"name == 'M{place % 7 + 1}'", status="bad")
            elif kind == "status":
                small.edit(path, f"index == {place % 16}", status="bad")
            else:
                small.edit(path, "index >= 8", electrical_stimulation_site=f"K{place % 6 + 1}-K7")
            self.touched(path)
        self.then(then)

    @rule(place=PLACE, share=st.sampled_from([None, 0, 0.5, 0.97]), then=THEN)
    def damage(self, place, share, then):
        """Delete or cut a file that the command has made."""
        paths = [p for p in self.made() if "replaced" not in p.parts and p.suffix != ".lock"]
        note(f"{(path := paths[place % len(paths)])} is cut to {share}")
        self.typed = [word for word in self.typed if word.encode() not in path.read_bytes()]
        if share is None:
            path.unlink()
        else:
            os.truncate(path, int(share * path.stat().st_size))
        self.touched(path)
        self.then(then)

    @rule(then=THEN)
    def delete_the_cache(self, then):
        for folder in self.home.glob("*/.work"):
            shutil.rmtree(folder)
        self.then(then)

    @rule(place=PLACE, column=st.sampled_from(["remark", "site"]), then=THEN)
    def type_in_a_table(self, place, column, then):
        paths = [p for p in self.out.glob("sub-*/ieeg/*.tsv") if p.stat().st_size]
        paths = sorted([*paths, *self.out.glob("group_*.tsv")])
        with contextlib.suppress(ZeroDivisionError, ValueError):
            path = paths[place % len(paths)]
            if len(table := small.read(path)) and self.unsettled is None:
                self.count += 1
                column = "remark" if path.name.endswith("decisions.tsv") else column
                self.typed = [word for word in self.typed if word not in set(table.get(column, ()))]
                table.loc[0, column] = f"typed{self.count}."
                small.write(path, table.fillna("n/a"))
                self.typed.append(f"typed{self.count}.")
        self.then(then)

    @rule(then=THEN)
    def move(self, then):
        self.count += 1
        self.home = self.home.rename(self.home.with_name(f"home{self.count}"))
        self.then(then)

    @invariant()
    def nothing_typed_is_lost(self):
        texts = [path.read_bytes() for path in files_in(self.home, "*.tsv*")]
        assert [word for word in self.typed if not any(word.encode() in t for t in texts)] == []

    @invariant()
    def a_reader_gets_results_that_belong_together(self):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                found = mc.read_derivatives(self.out)
            except (ValueError, OSError):
                return
        if caught:
            return
        done = found.sites.dropna(subset="site").query("error.isna()")
        for row in done.itertuples():
            try:
                epochs, means = (
                    found.read_epochs(row.site, row.recording),
                    found.read_evokeds(row.recording),
                )
            except (ValueError, OSError):
                continue
            assert len(epochs) == means[row.site].nave == row.n_trials
            np.testing.assert_allclose(
                epochs.average().data[-1], means[row.site].data[-1], atol=1e-9
            )


class OnADataset(Sequences):
    def prepare(self):
        small.dataset(self.bids)
        small.dataset(self.bids, "02", small.SITES[:1])

    def form(self, home):
        return home / "bids", home / "derivatives", "participant"

    def inputs(self):
        return files_in(self.bids)

    def made(self):
        return files_in(self.out)

    def copy_input(self, home):
        shutil.copytree(self.bids, home / "bids")
        return self.form(home)

    def touched(self, path):
        pass

    @rule(place=PLACE, then=THEN)
    def change_samples_and_keep_the_date(self, place, then):
        path = files_in(self.bids, "*.eeg")[0]
        stat, samples = path.stat(), np.fromfile(path, "<f4")
        samples[len(small.NAMES) * (600 + place) - 1] += 500
        samples.tofile(path)
        os.utime(path, ns=(stat.st_atime_ns, stat.st_mtime_ns))
        self.then(then)

    @rule(then=THEN)
    def withdraw_a_participant(self, then):
        if (self.bids / "sub-02").exists():
            shutil.rmtree(self.bids / "sub-02")
        self.then(then)


class OnAnExport(Sequences):
    def prepare(self):
        self.data, self.corrected = small.microvolts(), set()
        small.export(self.home, noted=["H1-H2", "K2-K3"], data=self.data)
        small.positions(self.home / "contacts.tsv")
        self.noted = ["H1-H2", "K2-K3"]

    def form(self, home):
        return home / "a.edf", home, "--electrodes", home / "contacts.tsv"

    def users_own(self):
        return [path for name in sorted(self.corrected) if (path := self.home / name).exists()]

    def inputs(self):
        return [self.home / "a.edf", self.home / "contacts.tsv", *self.users_own()]

    def made(self):
        return (
            files_in(self.out) + files_in(self.bids / "sub-01") + files_in(self.bids / "sourcedata")
        )

    def copy_input(self, home):
        home.mkdir()
        for name in ("a.edf", "contacts.tsv"):
            shutil.copy(self.home / name, home)
        said("convert", home / "a.edf", home / "bids", "--electrodes", home / "contacts.tsv")
        for path in self.users_own():
            shutil.copy(path, home / path.relative_to(self.home))
        return self.form(home)

    def touched(self, path):
        """A changed table of the dataset counts as corrected, and a deleted one is made anew."""
        name = path.relative_to(self.home)
        tables = ("events.tsv", "events.json", "channels.tsv", "electrodes.tsv", "electrodes.json")
        if name.parts[0] == "bids" and path.name.endswith(tables):
            self.corrected = self.corrected | {name} if path.exists() else self.corrected - {name}

    @rule(place=PLACE, then=THEN)
    def export_again_with_other_samples(self, place, then):
        self.data[-1, 620 + place % 40] += 40
        small.export(self.home, noted=self.noted, data=self.data)
        self.then(then)

    @rule(then=THEN)
    def export_again_with_a_corrected_note(self, then):
        self.noted = ["H1-H2", "K6-K7" if self.noted[1] == "K2-K3" else "K2-K3"]
        small.export(self.home, noted=self.noted, data=self.data)
        self.run({}, False, False)
        if said("convert", self.home / "a.edf", self.bids, "--overwrite")[0] == 0:
            self.corrected = {name for name in self.corrected if "electrodes" in name.name}
        self.run({}, False, False)
        self.then(then)

    @rule(shift=st.integers(1, 3))
    def move_the_contacts(self, shift):
        if not any("electrodes" in name.name for name in self.corrected):
            small.positions(self.home / "contacts.tsv", shift)
            self.run({}, False, False)


def play(machine, folder, count, steps):
    chosen = settings(
        max_examples=count,
        stateful_step_count=steps,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    # Drawing the pulses would take most of the time, and no sequence looks at them.
    with mock.patch("mne_carla.conversion._figure.draw_pulses", lambda *_: Figure((0.1, 0.1))):
        run_state_machine_as_test(lambda: machine(folder), settings=chosen)


@pytest.mark.parametrize("machine", [OnADataset, OnAnExport])
def test_a_few_sequences(machine, tmp_path):
    play(machine, tmp_path, 2, 4)


@pytest.mark.slow
@pytest.mark.parametrize("machine", [OnADataset, OnAnExport])
def test_many_sequences(machine, tmp_path):
    play(machine, tmp_path, int(os.environ.get("MNE_CARLA_SEQUENCES", 12)), 12)
