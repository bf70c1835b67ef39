"""The command line and batch runs. Their public names are in `mne_carla`."""
