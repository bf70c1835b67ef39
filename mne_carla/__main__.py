"""``python -m mne_carla``."""

import sys

from mne_carla.cli._main import main

if __name__ == "__main__":
    sys.exit(main())
