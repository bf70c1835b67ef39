"""``python -m mne_carla``."""

import sys

from mne_carla.app._cli import main

if __name__ == "__main__":
    sys.exit(main())
