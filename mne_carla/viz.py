"""Figures. Each function takes a result and ``axes=None``, and returns the figure."""

from mne_carla.drawing._brain import plot_electrodes, plot_network, plot_regions
from mne_carla.measures.artefact._figures import plot_artefact
from mne_carla.measures.bpc._figures import plot_bpc
from mne_carla.measures.broadband._figures import plot_broadband, plot_broadband_matrix
from mne_carla.measures.choice._figures import plot_scores, plot_zeta
from mne_carla.measures.choice._usage import plot_contacts, plot_share, plot_usage
from mne_carla.measures.contamination._figures import plot_contamination
from mne_carla.measures.crp._figures import plot_crp
from mne_carla.measures.detection._figures import (
    plot_response_contacts,
    plot_response_leads,
    plot_response_matrix,
)
from mne_carla.measures.detection._study_figures import (
    plot_region_matrix,
    plot_response_currents,
    plot_response_distances,
    plot_response_effects,
)
from mne_carla.measures.page._figures import (
    plot_before_after,
    plot_reference,
    plot_responses,
    plot_trials,
)
from mne_carla.measures.r2._figures import plot_r2
from mne_carla.measures.trains._figures import (
    plot_train_circle,
    plot_train_contacts,
    plot_train_distances,
    plot_train_matrix,
    plot_train_spectrum,
    plot_train_tfr,
)
from mne_carla.quality._figures import plot_comparison, plot_run_difference, plot_spectra

__all__ = [
    "plot_artefact",
    "plot_before_after",
    "plot_bpc",
    "plot_broadband",
    "plot_broadband_matrix",
    "plot_comparison",
    "plot_contacts",
    "plot_contamination",
    "plot_crp",
    "plot_electrodes",
    "plot_network",
    "plot_r2",
    "plot_reference",
    "plot_region_matrix",
    "plot_regions",
    "plot_response_contacts",
    "plot_response_currents",
    "plot_response_distances",
    "plot_response_effects",
    "plot_response_leads",
    "plot_response_matrix",
    "plot_responses",
    "plot_run_difference",
    "plot_scores",
    "plot_share",
    "plot_spectra",
    "plot_train_circle",
    "plot_train_contacts",
    "plot_train_distances",
    "plot_train_matrix",
    "plot_train_spectrum",
    "plot_train_tfr",
    "plot_trials",
    "plot_usage",
    "plot_zeta",
]
