// The matrix of sites and channels. It is called with the element that holds its parts and data,
// and with the function of _brain.js.
(function (root, makeBrain) {
  "use strict";
  const part = (name) => root.querySelector(`[data-part="${name}"]`);
  const { channels, leads, labels, brain, sites: allSites, reasons, colours } = JSON.parse(part("data").textContent);
  let sites = allSites; // those of the chosen condition
  const [matrix, plot, cursor] = ["matrix", "plot", "cursor"].map(part);
  const [STATE, P, ADJUSTED, AMPLITUDE, LATENCY, TRIALS, REASON, OBSCURED, LOCAL, CLIPPED, DETECTABLE, N1, N1_LATENCY, DISTANCE,
    N2, N2_LATENCY, RMS] = Array(17).keys();
  const MEASURES = { amplitude: AMPLITUDE, latency: LATENCY, n1: N1, n1_latency: N1_LATENCY, n2: N2, rms: RMS };
  const TOP = 46;
  let [row, column, left, cellWidth, cellHeight] = [0, 0, 0, 1, 1];
  let colour;
  const drawBrain = brain && makeBrain(part("brain"), brain, context);
  part("brain").parentElement.hidden = !brain;

  function context(canvas, height) {
    const [width, ratio] = [canvas.parentElement.clientWidth, window.devicePixelRatio || 1];
    Object.assign(canvas, { width: width * ratio, height: height * ratio });
    Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
    const pen = canvas.getContext("2d");
    pen.scale(ratio, ratio);
    Object.assign(pen, { font: "11px sans-serif", textBaseline: "middle" });
    return [pen, width];
  }

  function line(pen, colour, width, points) {
    Object.assign(pen, { strokeStyle: colour, lineWidth: width });
    pen.beginPath();
    points.forEach(([x, y]) => pen.lineTo(x, y));
    pen.stroke();
  }

  function write(pen, text, x, y, align, colour = "#222", room = undefined) {
    Object.assign(pen, { textAlign: align, fillStyle: colour });
    pen.fillText(text, x, y, room);
  }

  function colourScale() {
    const [place, key] = [MEASURES[part("measure").value], part("measure").value.endsWith("latency") ? "latency" : "amplitude"];
    const value = (cell) => Math.max(Math.abs(cell[place]), 0.1);
    const responses = allSites.flatMap((site) => site.cells.filter((cell) => cell?.[STATE] === 1 && cell[place] !== null));
    const sorted = responses.map(value).sort((a, b) => a - b);
    const quantile = (share) => sorted[Math.round(share * (sorted.length - 1))] ?? 10;
    const [low, high, map] = [quantile(0.01), Math.max(quantile(0.99), 2 * quantile(0.01)), colours[key]];
    const unit = key === "amplitude" ? "µV" : "ms";
    part("low").textContent = `${Number(low.toPrecision(2))} ${unit}`;
    part("high").textContent = `${Number(high.toPrecision(2))} ${unit}`;
    part("bar").style.background = `linear-gradient(to right, ${map})`;
    return (cell) => {
      if (!cell || cell[STATE] === null) return "#ccc";
      if (cell[STATE] && cell[place] === null) return "#000"; // it has no such peak
      const share = Math.log(value(cell) / low) / Math.log(high / low);
      return cell[STATE] ? map[Math.round(Math.min(Math.max(share, 0), 1) * (map.length - 1))] : "#fff";
    };
  }

  function drawMatrix() {
    cellHeight = Math.min(Math.max(Math.floor(500 / sites.length), 5), 22);
    const [pen, width] = context(matrix, TOP + cellHeight * sites.length + 1);
    const names = sites.map((site) => (site.doubtful ? "⚠ " : "") + site.name);
    left = Math.min(Math.max(...names.map((name) => pen.measureText(name).width)) + 8, 140);
    cellWidth = Math.min((width - left - 1) / channels.length, 30);
    colour = colourScale();
    const x = (k) => Math.round(left + k * cellWidth);
    const [right, bottom] = [x(channels.length), TOP + cellHeight * sites.length];
    sites.forEach((site, r) => {
      const y = TOP + r * cellHeight;
      site.cells.forEach((cell, k) => {
        const margin = cell?.[STATE] && cell[LOCAL] === 0 ? Math.round(cellHeight / 3) : 0;
        pen.fillStyle = colour(cell);
        pen.fillRect(x(k), y + margin, x(k + 1) - x(k), cellHeight - 2 * margin);
        if (!cell?.[CLIPPED] || reasons[cell[REASON]] === "stimulated") return;
        const [a, b, arm] = [(x(k) + x(k + 1)) / 2, y + cellHeight / 2, Math.min(cellWidth, cellHeight, 10) / 2];
        for (const way of [-1, 1]) line(pen, "#D55E00", 1.5, [[a - arm, b - way * arm], [a + arm, b + way * arm]]);
      });
      if (r % Math.ceil(12 / cellHeight) === 0) {
        write(pen, names[r], left - 4, y + cellHeight / 2, "right", site.doubtful ? "#b00" : "#222", left - 6);
      }
    });
    let labelled = -Infinity;
    channels.forEach((name, k) => {
      const first = leads[k] !== leads[k - 1];
      if (first) line(pen, "#888", 1, [[x(k) + 0.5, TOP - 3], [x(k) + 0.5, bottom]]);
      if ((first || cellWidth >= 11) && left + k * cellWidth - labelled >= 10.9) {
        labelled = left + k * cellWidth;
        pen.save();
        pen.translate(labelled + Math.max(cellWidth, 11) / 2, TOP - 4);
        pen.rotate(-Math.PI / 2);
        write(pen, cellWidth >= 11 ? name : leads[k], 0, 0, "left", "#222", TOP - 5);
        pen.restore();
      }
    });
    pen.strokeRect(x(0) + 0.5, TOP - 0.5, right - x(0), bottom - TOP + 1);
  }

  function tracesOf(site, name) {
    const k = site.traces ? site.traces.channels.indexOf(name) : -1;
    if (k < 0) return null;
    site.bytes ??= Int8Array.from(atob(site.traces.values), (letter) => letter.charCodeAt(0));
    const n = site.bytes.length / site.traces.scales.length;
    return [2 * k, 2 * k + 1].map((j) =>
      Array.from(site.bytes.subarray(j * n, (j + 1) * n), (step) => step * site.traces.scales[j]),
    );
  }

  function drawTraces(site, cell) {
    const [[pen, width], traces] = [context(plot, 190), tracesOf(site, channels[column])];
    if (!traces) return write(pen, "Not tested", width / 2, 95, "center", "#777");
    const [start, stop] = site.traces.times.map((time) => time * 1e3);
    const limit = Math.max(...traces.flat().map(Math.abs), 1) * 1.08;
    const [x, y] = [(t) => 58 + ((t - start) / (stop - start)) * (width - 70), (v) => 90 - (v / limit) * 72];
    const [from, to] = site.traces.artefact.map((time) => x(Math.max(time * 1e3, start)));
    pen.fillStyle = "#eee";
    pen.fillRect(from, 18, to - from, 144);
    const power = 10 ** Math.floor(Math.log10(limit));
    const tick = power * [5, 2, 1].find((step) => step * power <= limit);
    for (const v of [-tick, 0, tick]) {
      line(pen, v ? "#eee" : "#bbb", 1, [[x(start), y(v)], [x(stop), y(v)]]);
      write(pen, `${v} µV`, 54, y(v), "right");
    }
    for (let t = 0; t <= stop + 2; t += 50) {
      line(pen, "#888", 1, [[x(t), 162], [x(t), 166]]);
      write(pen, t ? `${t}` : "0 ms", x(t), 174, "center");
    }
    [["As recorded", "#F0C060", 3.5], ["Re-referenced", "#0072B2", 1.5]].forEach(([label, colour, thick], j) => {
      const step = (stop - start) / (traces[j].length - 1);
      line(pen, colour, thick, traces[j].map((v, k) => [x(start + k * step), y(v)]));
      line(pen, colour, thick, [[60 + 110 * j, 8], [76 + 110 * j, 8]]);
      write(pen, label, 80 + 110 * j, 8, "left");
    });
    if (cell[AMPLITUDE] !== null && cell[STATE] !== 0) {
      pen.fillStyle = "#D55E00";
      pen.beginPath();
      pen.arc(x(cell[LATENCY]), y(cell[AMPLITUDE]), 4, 0, 2 * Math.PI);
      pen.fill();
    }
  }

  function describe(site, cell) {
    if (!cell) return ["Not recorded at this site."];
    const lines = [cell[STATE] === null ? "No decision" : cell[STATE] ? "Responds" : "No response"];
    lines[0] += reasons[cell[REASON]] ? `: ${reasons[cell[REASON]]}.` : ".";
    if (cell[STATE] && cell[LOCAL] !== null) {
      lines.push(cell[LOCAL] ? "Local: it stands out from its neighbours." : "Not local: its neighbours share it.");
    }
    if (cell[CLIPPED]) lines.push("The amplifier reached its limit.");
    if (cell[AMPLITUDE] !== null && cell[STATE] !== 0) {
      if (cell[N1] !== null) lines.push(`N1: ${cell[N1]} µV at ${cell[N1_LATENCY]} ms.`);
      if (cell[N2] !== null) lines.push(`N2: ${cell[N2]} µV at ${cell[N2_LATENCY]} ms. RMS: ${cell[RMS]} µV.`);
      lines.push(`First peak: ${cell[AMPLITUDE]} µV at ${cell[LATENCY]} ms.`);
      if (cell[OBSCURED]) lines.push("The artefact may hide or distort it.");
    }
    if (cell[STATE] === 0 && cell[DETECTABLE] !== null) {
      lines.push(`One under ${cell[DETECTABLE]} µV could have been missed.`);
    }
    const p = (value) => (value < 1e-4 ? "< 0.0001" : `= ${value}`);
    if (cell[P] !== null) lines.push(`p ${p(cell[P])}; corrected p ${p(cell[ADJUSTED])}.`);
    if (cell[TRIALS]) lines.push(`Trials: ${cell[TRIALS]}.`);
    if (cell[DISTANCE] !== null) lines.push(`${Math.round(cell[DISTANCE])} mm from the site.`);
    if (site.doubtful) lines.push("⚠ This may be the hardware reference's response.");
    return lines;
  }

  function markInBrain(cell, k) {
    const ring = k === column;
    if (cell && reasons[cell[REASON]] === "stimulated") return { rank: 3, fill: "#000", star: true, radius: 0, ring };
    if (!cell?.[STATE]) return { rank: 4 * ring, fill: "#aaa", radius: 1, ring };
    return { rank: ring ? 4 : cell[LOCAL] === 0 ? 1 : 2, fill: colour(cell), radius: cell[LOCAL] === 0 ? 2 : 3.5, ring };
  }

  function select(r, k) {
    row = Math.min(Math.max(r, 0), sites.length - 1);
    column = Math.min(Math.max(k, 0), channels.length - 1);
    const [site, cell] = [sites[row], sites[row].cells[column]];
    Object.assign(cursor.style, {
      left: `${left + column * cellWidth}px`,
      top: `${TOP + row * cellHeight}px`,
      width: `${cellWidth}px`,
      height: `${cellHeight}px`,
    });
    part("pair").textContent = `${site.name} → ${channels[column]}`;
    part("facts").textContent = [labels[column] ?? [], describe(site, cell)].flat().join("\n");
    part("link").href = site.link;
    drawTraces(site, cell);
    if (drawBrain) drawBrain(site.cells.map(markInBrain));
  }

  function point(event) {
    const [r, k] = [(event.offsetY - TOP) / cellHeight, (event.offsetX - left) / cellWidth].map(Math.floor);
    if (r >= 0 && k >= 0 && k < channels.length && (r !== row || k !== column)) select(r, k);
  }

  matrix.addEventListener("pointermove", point);
  matrix.addEventListener("pointerdown", point);
  matrix.addEventListener("dblclick", () => part("link").click());
  matrix.addEventListener("keydown", (event) => {
    if (event.key === "Enter") return part("link").click();
    const move = {
      ArrowUp: [-1, 0], ArrowDown: [1, 0], PageUp: [-10, 0], PageDown: [10, 0],
      ArrowLeft: [0, -1], ArrowRight: [0, 1], Home: [0, -Infinity], End: [0, Infinity],
    }[event.key];
    if (!move) return;
    event.preventDefault();
    event.stopPropagation();
    select(row + move[0], column + move[1]);
    cursor.scrollIntoView({ block: "nearest" });
  });

  function draw() {
    if (!root.clientWidth) return; // its section is folded
    drawMatrix();
    select(row, column);
  }

  let largest = 0;
  sites.forEach((site, r) =>
    site.cells.forEach((cell, k) => {
      const size = cell?.[STATE] ? Math.abs(cell[AMPLITUDE]) : 0;
      if (size > largest) [largest, row, column] = [size, r, k];
    }),
  );
  part("measure").addEventListener("change", draw);
  root.querySelector(".carla-condition")?.addEventListener("carla-switch", ({ target }) => {
    const { contacts } = sites[row];
    sites = allSites.filter((site) => !target.selectedIndex || site.condition === target.value);
    row = Math.max(sites.findIndex((site) => site.contacts === contacts), 0);
    draw();
  });
  let width = null;
  new ResizeObserver(() => {
    if (width !== root.clientWidth) requestAnimationFrame(draw);
    width = root.clientWidth;
  }).observe(root);
})
