"""Re-referencing of intracranial EEG for MNE-Python.

Importing this package adds ``apply_reference`` and ``apply_reference_carla`` to Epochs and Raw.
Everything else loads on first use; ``__init__.pyi`` lists it.
"""

import sys as _sys

import lazy_loader as _lazy_loader

from mne_carla._version import __version__ as __version__

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

# Loading MNE's containers would take most of the time of the command's --help, which needs none.
_script, *_words = _sys.orig_argv[1:] or [""]
_is_command = _script.endswith("mne-carla") or [_script, *_words[:1]] == ["-m", "mne_carla"]
if not (_is_command and {"-h", "--help", "--version"} & set(_words)):
    from mne_carla.reference._methods import add_methods as _add_methods

    _add_methods()
