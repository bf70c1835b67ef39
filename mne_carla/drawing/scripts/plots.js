// The signals of one cell: its mean and spread, its odd and even trials, and its neighbours.
(function (part, { channels, neighbours, brain }, { open, line, write, unpack, legend: drawLegend }) {
  const [HEIGHT, BLUE, RED] = [216, "#0072B2", "#D55E00"];
  const largest = (...traces) => Math.max(...traces.flat().map(Math.abs), 1);

  function tracesOf({ traces: own }, column) {
    const k = own ? own.channels.indexOf(channels[column]) : -1;
    if (k < 0) return null;
    const [before, mean, gap, spread] = unpack(own, 4 * k, 4 * k + 4);
    const plus = (factor, trace) => mean.map((value, t) => value + factor * trace[t]);
    const odd = own.odd[k];
    const halves = odd > 0 && odd < 1 ? [plus(1 - odd, gap), plus(-odd, gap)] : [];
    return { before, mean, halves, low: plus(-1, spread), high: plus(1, spread) };
  }

  // Opens a panel with a time axis and the artefact's period. A trace is drawn through `points`.
  function panel(name, height, { times, artefact }, margin) {
    const [pen, width] = open(part(name), height);
    const [[start, stop], top, bottom] = [times.map((time) => time * 1e3), 16, height - 18];
    const x = (t) => margin + ((t - start) / (stop - start)) * (width - margin - 12);
    const [from, to] = artefact.map((time) => x(Math.max(time * 1e3, start)));
    pen.fillStyle = "#eee";
    pen.fillRect(from, top, to - from, bottom - top);
    for (let t = 0; t <= stop + 2; t += width > 300 ? 50 : width > 160 ? 100 : 300) {
      line(pen, "#888", 1, [[x(t), bottom], [x(t), bottom + 3]]);
      write(pen, t ? `${t}` : "0 ms", x(t), bottom + 11, "center");
    }
    const points = (trace, y) => trace.map((v, t) => [x(start + (t * (stop - start)) / (trace.length - 1)), y(v)]);
    return { pen, width, x, top, bottom, points, margin };
  }

  function round(value) {
    const power = 10 ** Math.floor(Math.log10(value));
    return power * [5, 2, 1].find((step) => step * power <= value);
  }

  // Draws a voltage axis that holds zero and some traces up to a limit, and gives a value's height.
  function volts({ pen, width, top, bottom, margin }, traces, limit = Infinity) {
    const [low, high] = [Math.max(Math.min(...traces.flat(), -1), -limit), Math.min(Math.max(...traces.flat(), 1), limit)];
    const [span, step] = [high - low, round((high - low) / 2)];
    const y = (v) => bottom - ((v - low + 0.08 * span) / (1.16 * span)) * (bottom - top);
    for (let k = Math.ceil(low / step); k * step <= high; k++) {
      line(pen, k ? "#e4e4e4" : "#999", 1, [[margin, y(k * step)], [width - 12, y(k * step)]]);
      write(pen, `${k * step} µV`, margin - 3, y(k * step), "right");
    }
    return y;
  }

  function legend({ pen, width }, keys) {
    const signs = keys.map(([label, colour, thick, dash]) => [label, () => line(pen, colour, thick, [[0, 7], [15, 7]], dash)]);
    drawLegend(pen, signs, 4, 7, width);
  }

  function drawPeaks({ pen, x, top, bottom }, y, cell) {
    const marks = new Map(); // a first peak that is N1 or N2 shares its mark
    for (const [label, key] of [["first", ""], ["N1", "n1_"], ["N2", "n2_"]]) {
      const [time, size] = [cell[`${key}latency`], cell[`${key}amplitude`]];
      if (size !== null) marks.set(time, { size, label: [marks.get(time)?.label ?? [], label].flat().join(", ") });
    }
    let previous = [-Infinity, 0];
    for (const [time, { size, label }] of [...marks].sort((a, b) => a[0] - b[0])) {
      pen.beginPath();
      pen.arc(x(time), y(size), 3.5, 0, 2 * Math.PI);
      Object.assign(pen, { strokeStyle: RED, lineWidth: 2 });
      pen.stroke();
      let height = Math.min(Math.max(y(size) + (size > 0 ? -11 : 12), top + 4), bottom - 4);
      if (x(time) - previous[0] < 36 && Math.abs(height - previous[1]) < 11) height = previous[1] + (size > 0 ? 22 : -22);
      write(pen, label, x(time), height, x(time) > x(270) ? "right" : "center", "#000");
      previous = [x(time), height];
    }
  }

  function drawMean(site, cell, { before, mean, low, high }) {
    const own = panel("plot", HEIGHT, site.traces, 54);
    // The response must stay visible, however large the noise or the hardware reference's is.
    const [{ pen, points }, y] = [own, volts(own, [low, high, before], 3 * largest(mean))];
    pen.save();
    pen.beginPath();
    pen.rect(0, own.top, own.width, own.bottom - own.top);
    pen.clip();
    pen.beginPath();
    [...points(high, y), ...points(low, y).reverse()].forEach((point) => pen.lineTo(...point));
    pen.fillStyle = "#0072B22e";
    pen.fill();
    const keys = [["Mean", BLUE, 2], ["± SD of the trials", "#0072B22e", 9], ["As recorded", "#A66E00", 1, [3, 2]]];
    line(pen, keys[2][1], 1, points(before, y), keys[2][3]);
    line(pen, BLUE, 2, points(mean, y));
    pen.restore();
    legend(own, keys);
    drawPeaks(own, y, cell);
  }

  function drawHalves(site, { halves }) {
    const own = panel("halves", brain ? 0.58 * HEIGHT : HEIGHT, site.traces, 54);
    const [y, keys] = [volts(own, halves), [["Odd trials", "#000", 1.3], ["Even", RED, 1.3, [4, 2]]]];
    halves.forEach((trace, j) => line(own.pen, keys[j][1], 1.3, own.points(trace, y), keys[j][3]));
    legend(own, keys);
  }

  function drawNeighbours(site, column) {
    const [own, around] = [panel("around", HEIGHT, site.traces, 52), neighbours[column]];
    const means = around.map((k) => tracesOf(site, k)?.mean);
    const [{ pen, top, bottom, points }, limit] = [own, largest(...means.filter(Boolean))];
    const step = (bottom - top) / (around.length + 0.6);
    around.forEach((k, j) => {
      const [middle, cell] = [top + (j + 0.8) * step, site.cells[k]];
      pen.font = `${k === column ? "bold " : ""}11px sans-serif`;
      write(pen, (cell?.responds ? "• " : "") + channels[k], 49, middle, "right", "#222", 48);
      pen.font = "11px sans-serif";
      if (!means[j]) return write(pen, cell?.reason || "not recorded", 58, middle, "left", "#666", own.width - 62);
      const trace = points(means[j], (v) => middle - (0.8 * step * v) / limit);
      line(pen, k === column ? BLUE : "#666", k === column ? 2 : 1, trace);
    });
    write(pen, `Neighbours, up to ${Number(limit.toPrecision(2))} µV`, 4, 7, "left", "#222", own.width - 6);
  }

  return function (site, column) {
    const traces = tracesOf(site, column);
    if (!traces) {
      const [pen, width] = open(part("plot"), HEIGHT);
      write(pen, "No signal to judge", width / 2, HEIGHT / 2, "center", "#666");
      open(part("halves"), brain ? 0.58 * HEIGHT : HEIGHT);
      return open(part("around"), HEIGHT);
    }
    drawMean(site, site.cells[column], traces);
    drawHalves(site, traces);
    drawNeighbours(site, column);
  };
})
