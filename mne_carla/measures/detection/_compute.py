"""Say which channels responded."""

from typing import Any

import mne
import pandas as pd
from mne.utils import logger

from mne_carla._checks import check_int, check_number, suggests_options
from mne_carla._docs import fill_doc
from mne_carla._logging import listing, log_level, warn
from mne_carla._notices import Notice, grouped, word
from mne_carla._typing import Verbose, Window
from mne_carla.anatomy._matching import located_names, unmatched_contacts
from mne_carla.core.contacts import Layout, warn_of_spacing
from mne_carla.core.defaults import FDR, N_NEIGHBORS, RESPONSE_WINDOW
from mne_carla.core.site_data import SiteData
from mne_carla.core.sites import (
    Site,
    check_epochs,
    pick_names,
    positions_of,
    recorded_layout,
)
from mne_carla.measures._loop import measure_sites, response_sites, with_conditions
from mne_carla.measures._trials import FEW_TRIALS, LOW_LIMIT
from mne_carla.measures.detection import N1_WINDOW, N2_WINDOW
from mne_carla.measures.detection._columns import ResponseRow
from mne_carla.measures.detection._rows import Anatomy, response_table
from mne_carla.measures.detection._site import (
    Criteria,
    check_min_amplitude,
    check_times,
    site_responses,
)
from mne_carla.measures.detection._windows import Periods


@fill_doc
@suggests_options
def detect_responses(
    epochs: mne.BaseEpochs,
    *,
    window: Window = RESPONSE_WINDOW,
    alpha: float = FDR,
    min_amplitude: float = 0.0,
    n_neighbors: int = N_NEIGHBORS,
    line_freq: float | str | None = "auto",
    picks: Any = None,
    by: Any = None,
    contacts: pd.DataFrame | None = None,
    verbose: Verbose = None,
    n1_window: Window = N1_WINDOW,
    n2_window: Window = N2_WINDOW,
    area_window: Window | None = None,
) -> pd.DataFrame:
    """Tell which channels respond to each site, and measure their peaks.

    A channel responds if its mean holds a peak that neither its baseline nor the spread of its
    trials explains. The mains, the stimulus artefact with its tail and ringing, a relay's clicks,
    and what an imperfect reference leaves on most channels are left out of the test. The false
    discovery rate is held within each site.

    Parameters
    ----------
    epochs : Epochs
        Re-referenced, loaded or not, from at least 0.15 s before the pulse. They are not changed.
    window : tuple of float
        The period in seconds in which to look for a response.
    alpha : float
        The false discovery rate: the share of a site's detections that may be false on average.
    %(min_amplitude)s
    n_neighbors : int
        How many contacts on either side of a stimulated one are not tested, since they pick up the
        local field and not a connection. For bipolar channels this counts contacts too.
    %(line_freq)s
    %(picks_measured)s
    %(by)s
    contacts : DataFrame | None
        The table of `read_contacts`, for grids, distances, tissue and atlas labels. None takes the
        positions from the montage.
    %(verbose)s
    %(peak_windows)s

    Returns
    -------
    DataFrame
        A row per ``site`` and ``channel``, in volts, seconds and metres.

        ``significant``, ``reason``
            Whether it responds. It is missing, with a reason, for a channel that is not tested or
            has too few trials for any decision: one or two. It is False, with a reason, for one
            that passes the test but is under ``min_amplitude``, or is only the artefact's decay.
        ``local``
            Whether the response has a source at this contact, since it stands out from the
            neighbours on the lead or grid. False is a field that has spread from elsewhere, or no
            response. It is missing without a decision or a usable neighbour.
        ``clipped``
            Whether the amplifier reached its limit in any trial, as recorded. A few such trials
            are left out. If most are, there is a decision only if it is back at rest in the window.
        ``detectable``
            The peak of a typical response that would be found here four times in five. Smaller
            ones may well have been missed.
        ``p_value``, ``p_adjusted``, ``n_trials``
            Before and after Benjamini and Hochberg's correction, and the good trials. Peaks are
            measured without those that have a spike.
        ``n1_amplitude``, ``n1_latency``
            The largest peak of either sign in ``n1_window``. Use these to compare channels, sites
            or patients. A significant channel has them only if a peak there stands out from the
            wave around it: by two ``baseline_sd``, and by a tenth of the wave's height.
        ``n2_amplitude``, ``n2_latency``, ``rms``, ``area``
            The same in ``n2_window``, and the mean's RMS and rectified area (V s) in
            ``area_window``, after the artefact. Every tested channel has the last two. If one
            that is not significant has no peak in ``n2_window``, its N2 is the largest value there.
        ``baseline_sd``, ``n1_z``, ``n2_z``, ``rms_z``, ``area_z``
            The standard deviation of the mean before the pulse, and those four divided by it. So
            ``area_z`` is in seconds.
        ``signal``
            A mark of the mean, by which `apply_decisions` tells that a decision was made on it.
        ``amplitude``, ``latency``, ``onset``
            The first clear peak of either sign, and when it passes a fifth of its height. In more
            noise a later peak is the first clear one. These and the next three entries are NaN
            where neither the test nor a customary rule finds a response.
        ``amplitude_low``, ``amplitude_high``
            The 95 % interval of that amplitude, from its spread over trials.
        ``peak_amplitude``, ``peak_latency``
            The largest peak. Amplitudes are from the mean of the 30 ms before the artefact.
        ``obscured``
            Whether the stimulus artefact may hide or distort the first peak: it clipped, it lasts
            beyond 20 ms, or the mean is higher where the search starts than at that peak. A relay's
            click that was bridged at that peak or at N1 counts too, and so does a filter's ringing
            of a quarter of their height. So does a channel that is not significant and only falls.
        ``erdetect``, ``ftract``
            Two customary rules on the mean, for comparison. The first asks for a peak, up to 90 ms,
            of 3.4 baseline standard deviations, taken as at least 50 µV. The second asks for five
            baseline standard deviations anywhere in the window.
        ``distance``, ``tissue``, ``label``, ``stim_tissue``, ``stim_label``
            From the middle of the site, and the anatomy of both ends, where known. A pair of
            contacts in two regions has both labels, as in ``"Amygdala|Hippocampus"``.
        ``stim_contacts``, ``seizure_zone``, ``stim_seizure_zone``
            The stimulated contacts, and whether either end is in the seizure onset zone. A pair is
            if one of its contacts is.

        The columns of ``by`` follow, other than ``stim_site``.

    See Also
    --------
    compute_network, compare_responses : Sum this table up.
    compute_crp : The duration and shape of each response.
    mne_carla.viz.plot_response_matrix : Draw this table.

    Notes
    -----
    The trials are whitened by a model of the channel's baseline, and passed through matched filters
    for peaks of all widths and latencies. Each filter gives t = m / s, where m is its mean output,
    and s the largest of the standard errors that the baseline and the window show. The filters'
    p-values are joined by their weighted harmonic mean. The method is this package's own and
    unpublished; the manual gives each step, and its measured error rates.

    Examples
    --------
    >>> from mne_carla import detect_responses, make_reference
    >>> from mne_carla.simulation import simulate_ccep
    >>> epochs, truth = simulate_ccep(n_responsive=5, amplitude=300e-6, sfreq=500)
    >>> clean = make_reference("auto", verbose=False).fit_transform(epochs)
    >>> table = detect_responses(clean)
    >>> set(truth["A1-A2"].responsive) <= set(table["channel"][table["significant"]])
    True
    >>> connections = table.query("significant and local and not clipped")
    >>> sizes = connections[["channel", "n1_amplitude", "n1_latency"]]
    >>> could_have_missed = table.query("not significant")["detectable"]
    """
    check_epochs(epochs)
    check_number("alpha", alpha, 0, 1)
    check_min_amplitude(min_amplitude)
    check_int("n_neighbors", n_neighbors, 0)
    check_times(epochs.times, window)
    periods = Periods(n1_window, n2_window, area_window)
    periods.check(epochs.times)
    criteria = Criteria(window, alpha, min_amplitude, periods)
    names = pick_names(epochs.info, picks)
    layout = recorded_layout(epochs.info, contacts, names)
    anatomy = Anatomy(epochs.info, contacts)

    def measure(data: SiteData) -> tuple[list[ResponseRow], list[Notice]]:
        found = site_responses(data, names, layout, criteria)
        notices = [*found.doubts, *_lost_marks(data.site, found.rows, layout)]
        return anatomy.locate(found.rows, data.site.stimulated), notices

    with log_level(verbose):
        sites = response_sites(epochs, names, by, contacts)
        warn_of_spacing(layout, positions_of(epochs.info))
        unmatched = unmatched_contacts(layout, located_names(contacts), "the table of contacts")
        for group in grouped(unmatched):
            logger.info(word(group))
        options = {"picks": names, "by": by, "contacts": contacts, "n_neighbors": n_neighbors}
        found = measure_sites(
            epochs, measure, line_freq, window=window, title="Detecting", **options
        )
        rows = [row for own in found.values() for row in own]
        if few := dict.fromkeys(row.site for row in rows if row.reason == FEW_TRIALS):
            warn(
                f"At {listing(few)}, channels have too few trials for a decision, which needs "
                "three. The columns erdetect and ftract still apply."
            )
        tested = {row.site for row in rows if row.n_trials}
        if empty := [site.name for site in sites if site.name not in tested]:
            warn(f"At {listing(empty)}, no channel can be tested. The column reason says why.")
    return with_conditions(response_table(rows), sites)


def _lost_marks(site: Site, rows: list[ResponseRow], layout: Layout) -> list[Notice]:
    """Say if a response is large enough to be a clipped channel that has been renamed since."""
    noted = {name for names in site.clipped for name in names}
    gone = sorted(name for name in noted - set(layout.ch_names) if not layout.find(name))
    large = [r.channel for r in rows if r.significant and abs(r.peak_amplitude or 0) > LOW_LIMIT]
    return [Notice.of("clipped_renamed", gone=gone, names=large)] if gone and large else []
