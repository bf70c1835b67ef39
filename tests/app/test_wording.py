"""Messages on the command line name flags."""

import ast
from pathlib import Path

import pytest

import mne_carla as mc
from mne_carla.cli._wording import FLAGS
from tests.app.helpers import command


def test_every_reworded_phrase_is_still_in_a_message():
    sources = [p for p in Path(mc.__file__).parent.rglob("*.py") if p.name != "_wording.py"]
    nodes = [node for path in sources for node in ast.walk(ast.parse(path.read_bytes()))]
    texts = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    assert [text for text in FLAGS if text.removesuffix(" must be") not in texts] == []


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--n-jobs 0", "--n-jobs must be"),
        ("--min-rms -1", "--min-rms must be"),
        ("--min-trials 0", "--min-trials must be"),
        ("--highpass 0", "--highpass must be"),
        ("--detect --min-amplitude -1", "--min-amplitude (in volts) must be"),
        ("--tmin 2", "--tmin and --tmax must be"),
        ("--interpolate -2 8", "--interpolate (-2, 8)"),
        ("--epochs-rate 1", "--epochs-rate (in Hz) must be"),
        ("--min-rms 5 --dry-run", "--min-rms is in volts"),
        ("--tmax 0.2", "widen --tmin and --tmax"),
        ("--method monopolar", "--param channels="),
        ("--drop-soz", "--drop-soz needs"),
        ("--tmax 1.6 --dry-run", "End --tmax"),
        ("--method white-matter --param method=density", "segmentation"),
    ],
)
def test_flags_in_place_of_parameters(bids, out, capsys, flags, said):
    command(bids, out, "participant", "--no-report", *flags.split())
    assert said in capsys.readouterr().err


def test_python_keeps_its_own_words(bids, out):
    command(bids, out, "participant", "--drop-soz")
    assert ": drop_soz needs" in mc.run_batch(bids, out, drop_soz=True)["error"][0]
