"""Figures. Each function takes a result and ``axes=None``, and returns the figure."""

from mne_carla.viz._brain import plot_electrodes, plot_network, plot_regions
from mne_carla.viz._broadband import plot_broadband, plot_broadband_matrix
from mne_carla.viz._channel import plot_artefact, plot_bpc
from mne_carla.viz._overview import plot_contacts, plot_share, plot_usage
from mne_carla.viz._quality import (
    plot_comparison,
    plot_contamination,
    plot_r2,
    plot_run_difference,
    plot_spectra,
)
from mne_carla.viz._responses import (
    plot_response_contacts,
    plot_response_leads,
    plot_response_matrix,
)
from mne_carla.viz._selection import plot_scores, plot_zeta
from mne_carla.viz._signals import (
    plot_before_after,
    plot_crp,
    plot_reference,
    plot_responses,
    plot_trials,
)
from mne_carla.viz._study import (
    plot_region_matrix,
    plot_response_currents,
    plot_response_distances,
    plot_response_effects,
)
from mne_carla.viz._trains import (
    plot_train_circle,
    plot_train_contacts,
    plot_train_distances,
    plot_train_matrix,
    plot_train_spectrum,
    plot_train_tfr,
)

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
