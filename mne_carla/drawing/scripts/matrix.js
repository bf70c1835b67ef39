// The matrix of sites and channels, with its scale of colours.
(function (part, data, { open, line, write, legend }) {
  const { channels, leads, colours } = data;
  const TOP = 46;
  let [sites, left, cellWidth, cellHeight, pen, colour, scale] = [[], 0, 1, 1];
  const x = (k) => Math.round(left + k * cellWidth);

  function colourScale() {
    const measure = part("measure").value;
    const [map, unit] = measure.endsWith("latency") ? [colours.latency, "ms"] : [colours.amplitude, "µV"];
    // A response that the test missed has no first peak.
    const size = (cell) => cell[measure] ?? (cell.significant ? null : (cell[`n1_${measure}`] ?? null));
    const value = (cell) => Math.max(Math.abs(size(cell)), 0.1);
    const sorted = data.cells.filter((cell) => cell.significant && size(cell) !== null).map(value).sort((a, b) => a - b);
    const quantile = (share) => sorted[Math.round(share * (sorted.length - 1))] ?? 10;
    const [low, high] = [quantile(0.01), Math.max(quantile(0.99), 2 * quantile(0.01))];
    const ends = [low, high].map((end) => `${Number(end.toPrecision(2))} ${unit}`);
    const bar = (own, y) => () => map.forEach((fill, k) => Object.assign(own, { fillStyle: fill }).fillRect(2 * k, y - 5, 2.5, 10));
    const name = part("measure").selectedOptions[0].text;
    scale = (own, y) => [[`${name[0].toUpperCase()}${name.slice(1)}: ${ends[0]}`, () => {}, 0], [ends[1], bar(own, y), 2 * map.length + 6]];
    return (cell) => {
      if (!cell || cell.responds === null) return "#ccc";
      if (!cell.responds) return "#fff";
      if (size(cell) === null) return "#555";
      const share = Math.log(value(cell) / low) / Math.log(high / low);
      return map[Math.round(Math.min(Math.max(share, 0), 1) * (map.length - 1))];
    };
  }

  function drawCell(cell, r, k) {
    drawSign(pen, cell, x(k), r * cellHeight, x(k + 1) - x(k), cellHeight, leads[k] !== leads[k - 1]);
  }

  function drawSign(pen, cell, x0, y0, width, cellHeight, isFirst) {
    const margin = cell?.responds && cell.significant && cell.local === false ? Math.round(cellHeight / 3) : 0;
    pen.clearRect(x0, y0, width, cellHeight);
    pen.fillStyle = colour(cell);
    pen.fillRect(x0, y0 + margin, width, cellHeight - 2 * margin);
    if (isFirst) line(pen, "#888", 1, [[x0 + 0.5, y0], [x0 + 0.5, y0 + cellHeight]]);
    if (!cell) return;
    const arm = Math.max(Math.min(width, cellHeight, 14) / 2 - 1.5, 1.5);
    const at = ([a, b]) => [x0 + width / 2 + a * arm, y0 + cellHeight / 2 + b * arm];
    const stroke = (ink, ...points) => {
      line(pen, "#fff", Math.min(arm, 3.5), points.map(at));
      line(pen, ink, Math.min(arm / 1.5, 1.7), points.map(at));
    };
    if (cell.disputed) [-0.45, 0.45].forEach((y) => stroke("#CC0066", [-1, y], [1, y])), stroke("#CC0066", [-0.5, 1], [0.5, -1]);
    else if (cell.agreed === "accept") stroke("#000", [-1, 0], [-0.3, 0.8], [1, -0.9]);
    else if (cell.agreed === "reject") stroke("#000", [-1, 1], [1, -1]);
    else if (cell.stale) stroke("#000", [-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]);
    else if (cell.clipped && cell.reason !== "stimulated") [-1, 1].forEach((way) => stroke("#D55E00", [-1, -way], [1, way]));
    else if (cell.doubts.length) {
      pen.beginPath();
      pen.arc(...at([0, 0]), Math.min(arm, 2.5), 0, 2 * Math.PI);
      Object.assign(pen, { fillStyle: "#fff", strokeStyle: "#000", lineWidth: 1 });
      pen.fill();
      pen.stroke();
    }
  }

  function drawKey() {
    const [own, width] = open(part("key"), 22);
    const plain = { responds: false, doubts: [] };
    const signs = [
      ["not local", { responds: true, significant: true, local: false }],
      ["no response", {}],
      ["not tested", { responds: null }],
      ["clipped", { clipped: true }],
      ["doubtful", { doubts: [""] }],
      ["stale", { stale: true }],
      ["accepted", { agreed: "accept" }],
      ["rejected", { agreed: "reject" }],
      ["disputed", { disputed: true }],
    ].filter(([label]) => !data.blind || ["not tested", "clipped", "accepted", "rejected"].includes(label));
    const keys = signs.map(([label, look]) => [
      label,
      () => {
        drawSign(own, { ...plain, ...look, [part("measure").value]: null }, 0, 5, 12, 12, false);
        Object.assign(own, { strokeStyle: "#888", lineWidth: 1 }).strokeRect(0.5, 5.5, 12, 12);
      },
    ]);
    legend(own, [...(data.blind ? [] : scale(own, 11)), ...keys], 2, 11, width, 16);
  }

  function drawNames() {
    const [pen] = open(part("names"), TOP);
    let labelled = -Infinity;
    channels.forEach((name, k) => {
      if ((leads[k] !== leads[k - 1] || cellWidth >= 11) && left + k * cellWidth - labelled >= 10.9) {
        labelled = left + k * cellWidth;
        pen.save();
        pen.translate(labelled + Math.max(cellWidth, 11) / 2, TOP - 4);
        pen.rotate(-Math.PI / 2);
        write(pen, cellWidth >= 11 ? name : leads[k], 0, 0, "left", "#222", TOP - 5);
        pen.restore();
      }
    });
  }

  return {
    colour: (cell) => (colour ??= colourScale())(cell),
    scale: () => scale,

    draw(shown) {
      let width;
      sites = shown;
      cellHeight = Math.min(Math.max(Math.floor(300 / sites.length), 12), 22);
      [pen, width] = open(part("matrix"), cellHeight * sites.length + 1);
      const isDoubtful = (site) => site.doubtful && !data.blind;
      const names = sites.map((site) => (isDoubtful(site) ? "⚠ " : "") + site.name);
      left = Math.min(Math.max(...names.map((name) => pen.measureText(name).width)) + 8, 140);
      cellWidth = Math.min((width - left - 2) / channels.length, 30);
      colour = colourScale();
      sites.forEach((site, r) => {
        site.cells.forEach((cell, k) => drawCell(cell, r, k));
        write(pen, names[r], left - 4, (r + 0.5) * cellHeight, "right", isDoubtful(site) ? "#b00" : "#222", left - 6);
      });
      drawNames();
      drawKey();
      Object.assign(pen, { strokeStyle: "#888", lineWidth: 1 });
      pen.strokeRect(x(0) + 0.5, 0.5, x(channels.length) - x(0), cellHeight * sites.length);
    },

    update(cell) {
      if (sites.includes(cell.site)) drawCell(cell, sites.indexOf(cell.site), cell.column);
    },

    frame(element, r, k) {
      const box = { left: x(k), top: TOP + r * cellHeight, width: x(k + 1) - x(k), height: cellHeight };
      for (const [side, pixels] of Object.entries(box)) element.style[side] = `${pixels}px`;
    },

    // The row and the column under the pointer, or null.
    under({ offsetX, offsetY }) {
      const [r, k] = [offsetY / cellHeight, (offsetX - left) / cellWidth].map(Math.floor);
      return r >= 0 && k >= 0 && r < sites.length && k < channels.length ? [r, k] : null;
    },
  };
})
