"""Re-referencing of intracranial EEG for MNE-Python.

Importing this package adds ``apply_reference`` and ``apply_reference_carla`` to Epochs and Raw.
Everything else loads on first use; ``__init__.pyi`` lists it.
"""

import lazy_loader as _lazy_loader

from mne_carla._version import __version__ as __version__
from mne_carla.reference._methods import add_methods as _add_methods

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
_add_methods()
