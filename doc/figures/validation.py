"""The figures of the validation page, drawn from the tables on it."""

import io
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

PAGE = Path("../validation.rst").read_text(encoding="utf-8")  # Sphinx runs this in its own folder
BLUE, ORANGE, GREEN, RED, GRAY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#999999"


def table(name):
    header, rows = re.search(rf":name: {name}\n +:header: (.*)\n\n((?:   .*\n)+)", PAGE).groups()
    return pd.read_csv(io.StringIO(f"{header}\n{rows}".replace("**", "")), skipinitialspace=True)


def axes(height):
    ax = plt.subplots(figsize=(7.5, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def errors():
    found, ax = table("errors").set_index("Reference").iloc[:, 1:], axes(3.2)
    for k, (method, colour) in enumerate(zip(found, [ORANGE, GRAY, GREEN, BLUE])):
        mean, worst = found[method].str.extract(r"(.*) \((.*)\)").astype(float).T.to_numpy()
        places = [row + 0.17 * (k - 1.5) for row in range(len(found))]
        ax.vlines(places, mean, worst, colour)
        ax.plot(places, mean, "o", color=colour, label=method)
    ax.axhline(1, color="k", linewidth=0.5, zorder=0)
    ax.set(yscale="log", xlabel="Response of the hardware reference", ylabel="Error (1 is ideal)")
    ax.set_xticks(range(len(found)), found.index)
    ax.set_yticks([1, 2, 5, 10, 20], [1, 2, 5, 10, 20])
    ax.legend(frameon=False, loc="upper left", ncols=2)


def sensitivity():
    found, ax = table("sensitivity").set_index("Noise and trials").iloc[:, :-1], axes(2.9)
    sizes = [float(column.split()[0]) for column in found]
    for k, (label, shares) in enumerate(found.iterrows()):
        style, colour = ["o:", "o-"][k % 2], [BLUE, ORANGE, GREEN][k // 2]
        ax.plot(sizes, 100 * shares, style, color=colour, label=label)
    ax.set(xlabel="Response of the hardware reference (µV)", ylabel="Sites flagged (%)")
    ax.legend(frameon=False, title="Noise, trials")


def detectors():
    found = table("detectors").set_index("Detector")
    figure, panels = plt.subplots(1, 3, figsize=(9, 4.2), sharey=True, layout="constrained")
    for ax, noise in zip(panels, found):
        shares = found[noise].str.extract(r"(\d+) \((\d+)\)").astype(float)
        shares.columns = ["Responses found", "False among those called"]
        shares.plot.barh(ax=ax, color=[BLUE, RED], width=0.8, legend=False)
        for bars in ax.containers:
            ax.bar_label(bars, fmt="%.0f", padding=2, fontsize=8)
        ax.set(title=noise, xlabel="%", ylabel="", xlim=(0, 112))
        ax.spines[["top", "right"]].set_visible(False)
    ax.invert_yaxis()
    figure.legend(
        *ax.get_legend_handles_labels(), frameon=False, loc="outside upper right", ncols=2
    )


def null_rates():
    found, ax = table("null"), axes(4.8)
    rates = found["Below 0.05 (%)"]
    names = found["Function"] + ": " + found["p-value"]
    ax.bar_label(ax.barh(names, rates, color=[RED if r > 10 else BLUE for r in rates]), padding=2)
    ax.axvline(5, color="k", linestyle=":", linewidth=1)
    ax.invert_yaxis()
    ax.set(xlabel="Below 0.05 with nothing to find (%)", xlim=(0, 105))
