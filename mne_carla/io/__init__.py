"""The readers. Their public names are in `mne_carla`."""
