// Says why a cell has its call. It gives lines, each as a heading and the rest, and then
// the measures, which have no heading.
(function (site, cell, { alpha, local_alpha, blind }) {
  if (!cell) return [["Not recorded", "at this site."]];
  const p = (value) => (value < 1e-4 ? "p < 0.0001" : `p = ${value}`);
  const lines = [];
  if (cell.stale) {
    lines.push(["Stale:", `an earlier “${cell.stale}” was for a signal that has since changed. It is not used. Decide again, or dismiss it with C.`]);
  }
  if (blind) return [...lines, cell.signal ? ["Blind:", `its mean is of ${cell.n_trials - (cell.n_spikes ?? 0)} trials.`] : ["No signal:", `${cell.reason}.`]];
  const votes = cell.others.map(({ reviewer, decision }) => `${reviewer || "without a name"}: ${decision}`);
  if (votes.length) lines.push(["Reviewed", `${votes.join("; ")}.`]);
  if (site.doubtful) lines.push(["⚠", "This may be the hardware reference's response."]);

  const evidence = () => `${p(cell.p_value)}; corrected ${p(cell.p_adjusted)}, limit ${alpha}`;
  if (cell.significant === null) lines.push(["Not tested:", `${cell.reason}.`]);
  else if (cell.significant) lines.push(["Significant:", `its ${cell.n_trials} trials agree (${evidence()}).`]);
  else if (cell.reason) lines.push(["Not significant:", `${cell.reason} (${evidence()}).`]);
  else {
    const missed = cell.detectable === null ? "" : ` A response under ${cell.detectable} µV could have been missed.`;
    lines.push(["Not significant:", `its ${cell.n_trials} trials may agree by chance (${evidence()}).${missed}`]);
  }

  if (cell.significant && cell.local === null) lines.push(["Local?", "It has no tested neighbour."]);
  else if (cell.significant) {
    const [subject, passes] = [`its difference from ${cell.neighbours.join(", ")}`, cell.local_p !== null && cell.local_p <= local_alpha];
    const test = cell.local_p === null ? "too few common trials" : `${p(cell.local_p)}, limit ${local_alpha}`;
    let share = ` holds ${Math.round(100 * Math.min(cell.share, 1))} % of it (${100 * cell.least} % needed)`;
    if (cell.share <= 0) share = cell.share === null ? " its own response is too faint to compare" : " they respond more than it does";
    const text = passes ? `responds (${test}), ${cell.local ? "and" : "but"}${share}` : `does not respond (${test})`;
    lines.push([cell.local ? "Local:" : "Not local:", `${subject} ${text}.`]);
  }

  if (cell.clipped && cell.reason !== "stimulated") {
    const left = cell.n_trials ? "The test leaves those out, or starts after it is back at rest." : "";
    const why = cell.reason === "clipped" ? "It is not back at rest when the window opens." : left;
    lines.push(["Clipped:", `the amplifier reached its limit in ${cell.n_clipped} of ${site.n_trials} trials. ${why}`]);
  }
  if (cell.obscured && cell.significant) lines.push(["Obscured:", "the artefact may hide or distort the first peak."]);
  if (cell.n_spikes) lines.push(["Spikes:", `${cell.n_spikes} of the trials ${cell.n_spikes > 1 ? "are" : "is"} not drawn or measured.`]);

  const peaks = [["First peak", ""], ["N1", "n1_"], ["N2", "n2_"]]
    .filter(([, key]) => cell[`${key}amplitude`] !== null)
    .map(([name, key]) => `${name}: ${cell[`${key}amplitude`]} µV at ${cell[`${key}latency`]} ms.`);
  if (cell.rms !== null) peaks.push(`RMS: ${cell.rms} µV.`);
  if (cell.distance !== null) peaks.push(`${Math.round(cell.distance)} mm from the site.`);
  return [...lines, ...peaks.map((text) => ["", text])];
})
