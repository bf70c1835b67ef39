"""The ``mne-carla`` command."""
