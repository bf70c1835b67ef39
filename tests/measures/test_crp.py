import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mne_carla import CARLA, CommonAverage, compute_crp
from tests.helpers import UNNAMED, if_there, make_epochs, mark_bad, view
from tests.weak import null_site


def test_matches_the_authors(shared):
    expected = pd.read_csv(if_there(shared, "crp/expected.tsv"), sep="\t", index_col="file")
    assert len(expected) == 7
    for name, row in expected.iterrows():
        file = np.load(shared / "crp" / f"{name}.npz")
        epochs = make_epochs(file["data"][:, None], 2048, tmin=file["times"][0])
        found = compute_crp(epochs, window=(0.015, 1.0)).iloc[0]
        assert_allclose(found[row.index].to_numpy(float), row, rtol=1e-6)


def literal_crp(v, times, sfreq):
    def projections(k):
        return (
            v[:, :k] / np.linalg.norm(v[:, :k], axis=1, keepdims=True) @ v[:, :k].T / np.sqrt(sfreq)
        )

    others = ~np.eye(len(v), dtype=bool)
    k = max(range(10, v.shape[1] + 1, 5), key=lambda k: projections(k)[others].mean())
    p = projections(k)
    half = [p[a, b] if (a + b) % 2 == 0 else p[b, a] for a, b in zip(*np.triu_indices(len(v), 1))]
    test = stats.ttest_1samp(half, 0, alternative="greater")
    shape = np.linalg.svd(v[:, :k], full_matrices=False)[2][0]
    shape *= np.sign((v[:, :k] @ shape).mean())
    alpha = v[:, :k] @ shape
    return {
        "duration": times[k - 1],
        "t_value": test.statistic,
        "p_value": test.pvalue,
        "amplitude": alpha.mean() / np.sqrt(k),
        "explained_variance": np.mean(alpha**2 / (v[:, :k] ** 2).sum(axis=1)),
        "p_weights": stats.ttest_1samp(alpha, 0).pvalue,
        "canonical": shape,
        "weights": alpha,
    }


def test_equals_literal_with_baseline_and_bad_trials(epochs):
    mark_bad(epochs, 14, "A3,C2")
    table = compute_crp(epochs, baseline=(None, -0.1), keep_shapes=True).set_index(
        ["site", "channel"]
    )
    assert len(table) == 90
    assert table.loc["B4-B5", "duration"].isna().loc[lambda x: x].index.tolist() == ["B4", "B5"]
    data = view(epochs["B4-B5"].apply_baseline((None, -0.1)))[..., epochs.times >= 0.009]
    for row, name in enumerate(epochs.ch_names):
        if name not in ("B4", "B5"):
            trials = np.delete(data[:, row], 2, axis=0) if name in ("A3", "C2") else data[:, row]
            found = table.loc["B4-B5", name].copy()
            found["weights"] = found["weights"][np.isfinite(found["weights"])]
            for key, value in literal_crp(trials, epochs.times[epochs.times >= 0.009], 500).items():
                assert_allclose(found[key], value, rtol=1e-6, atol=1e-14)


def test_too_little_data(epochs):
    assert compute_crp(epochs[:1], baseline=(None, 0))["duration"].isna().all()
    with pytest.raises(ValueError, match="at least 10"):
        compute_crp(epochs, window=(0.01, 0.02))
    with pytest.raises(ValueError, match="baseline"):
        compute_crp(epochs, baseline=(-3, -2))


@pytest.mark.slow
@UNNAMED
def test_permutation_p_on_real_background(shared):
    """Offsets of a millivolt, artefacts and locked mains make the authors' p meaningless."""
    sites = [CommonAverage().fit_transform(null_site(shared, seed)) for seed in range(8)]
    with pytest.warns(RuntimeWarning, match="offset for a response"):
        tables = [compute_crp(site, window=(0.009, 0.5)) for site in sites]
    table = pd.concat(tables)
    assert (table["p_value"] < 0.05).mean() > 0.9
    assert 0.015 < (table["p_permutation"] < 0.05).mean() < 0.07


def test_permutation_p_finds_responses(simulated):
    epochs, truth = simulated
    table = compute_crp(CARLA().fit_transform(epochs["A1-A2"]), baseline=(None, -0.01))
    p_values = table.set_index("channel")["p_permutation"]
    assert (p_values[truth["A1-A2"].responsive] < 0.01).all()
    assert p_values[truth["A1-A2"].quiet].median() > 0.1
