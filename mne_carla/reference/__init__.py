"""The transformers. Their public names are in `mne_carla`."""
