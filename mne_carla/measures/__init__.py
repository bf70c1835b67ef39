"""What is measured at each site, one package a measure. ``_base.py`` says how to write one."""

from mne_carla.measures._base import Measure
from mne_carla.measures.artefact import CleanEpochs
from mne_carla.measures.bpc import BPC
from mne_carla.measures.broadband import Broadband
from mne_carla.measures.choice import Choice
from mne_carla.measures.contacts import Contacts
from mne_carla.measures.contamination import Contamination
from mne_carla.measures.crp import CRP
from mne_carla.measures.detection import Detection
from mne_carla.measures.r2 import R2
from mne_carla.measures.trains import Trains

# In the order of their columns, and of their sentences in the methods paragraph.
MEASURES: list[type[Measure]] = [
    Choice,
    R2,
    Contamination,
    Contacts,
    CRP,
    Detection,
    Broadband,
    BPC,
    CleanEpochs,
    Trains,
]
