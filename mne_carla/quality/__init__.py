"""Measurements of responses and references. Their public names are in `mne_carla`."""
