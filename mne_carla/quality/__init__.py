"""Comparisons of references and of runs. Their public names are in `mne_carla`."""
