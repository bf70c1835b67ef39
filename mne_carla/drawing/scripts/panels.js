// Draws the figures of _panels.py.
(function (maps, { open, line, write, unpack, legend, drawWhenNear }) {
  const [LEFT, RIGHT, TOP, BOTTOM] = [62, 48, 44, 34];

  function ticks([low, high]) {
    const rough = Math.abs(high - low) / 4 || 1;
    const power = 10 ** Math.floor(Math.log10(rough));
    const step = power * [1, 2, 5, 10].find((factor) => factor * power >= 0.8 * rough);
    const [first, last] = [Math.ceil(Math.min(low, high) / step), Math.floor(Math.max(low, high) / step)];
    return Array.from({ length: last - first + 1 }, (_, k) => Number(((first + k) * step).toPrecision(6))).map((v) => [v, `${v}`]);
  }

  function mark(pen, shape, x, y, size, colour) {
    const strokes = { x: [[[-1, -1], [1, 1]], [[-1, 1], [1, -1]]], v: [[[-1, -1], [1, -1], [0, 1], [-1, -1]]], "^": [[[-1, 1], [1, 1], [0, -1], [-1, 1]]] };
    if (shape in strokes) return strokes[shape].forEach((own) => line(pen, colour, 1.5, own.map(([a, b]) => [x + a * size, y + b * size])));
    pen.beginPath();
    pen.arc(x, y, size, 0, 2 * Math.PI);
    pen.fillStyle = colour;
    pen.fill();
  }

  function mirrored([lower], n) {
    return Array.from({ length: n }, (_, i) => Array.from({ length: n }, (_, j) => lower[(Math.max(i, j) * (Math.max(i, j) + 1)) / 2 + Math.min(i, j)]));
  }

  const LAYERS = {
    image({ pen, box }, { values, size, map, range: [low, high] }) {
      const rows = size ? mirrored(unpack(values), size) : unpack(values);
      const [pixels, colours] = [new ImageData(rows[0].length, rows.length), maps[map]];
      rows.flat().forEach((value, k) => {
        const share = Math.min(Math.max((value - low) / (high - low), 0), 1);
        pixels.data.set(colours[Math.round(share * (colours.length - 1))], 4 * k);
      });
      const source = Object.assign(document.createElement("canvas"), { width: pixels.width, height: pixels.height });
      source.getContext("2d").putImageData(pixels, 0, 0);
      pen.imageSmoothingEnabled = rows.length > box[3] / 2; // or rows would be lost
      pen.drawImage(source, ...box);
    },

    lines({ pen, box, y }, { values, offsets, colour, width, dash }) {
      unpack(values).forEach((row, k) => {
        const points = row.map((value, t) => [box[0] + (t * box[2]) / (row.length - 1), y(value + (offsets?.[k] ?? 0))]);
        line(pen, colour, width, points, dash);
      });
    },

    band({ pen, box, y }, { values, colour }) {
      const [low, high] = unpack(values).map((row) => row.map((value, t) => [box[0] + (t * box[2]) / (row.length - 1), y(value)]));
      pen.beginPath();
      [...low, ...high.reverse()].forEach((point) => pen.lineTo(...point));
      pen.fillStyle = colour;
      pen.fill();
    },

    points({ pen, x, y }, { places, shape, size, colour }) {
      places.forEach(([a, b]) => mark(pen, shape, x(a), y(b), size, colour));
    },

    strokes({ pen, x, y }, { places, colour, width, dash }) {
      places.forEach((ends) => line(pen, colour, width, ends.map(([a, b]) => [x(a), y(b)]), dash));
    },
  };

  function drawScale(pen, [left, top, width, height], { map, range, unit }) {
    maps[map].forEach((colour, k, all) => {
      pen.fillStyle = `rgb(${colour.slice(0, 3)})`;
      pen.fillRect(left + width + 5, top + height * (1 - (k + 1) / all.length), 8, height / all.length + 0.5);
    });
    [range[0], (range[0] + range[1]) / 2, range[1]].forEach((value, k) => write(pen, `${value}`, left + width + 16, top + height * (1 - k / 2), "left"));
    write(pen, unit, left + width + 5, top - 12, "left");
  }

  function drawLegend(pen, right, layers) {
    const keys = layers.filter((layer) => layer.label).map(({ label, shape, size, colour, width, dash }) => [
      label,
      () => (shape ? mark(pen, shape, 7, TOP - 10, size, colour) : line(pen, colour, width, [[0, TOP - 10], [13, TOP - 10]], dash)),
    ]);
    legend(pen, keys, LEFT - 10, TOP - 10, right, 16);
  }

  // The `overlay` has further layers. A click tells the figure which whole numbers it was nearest to.
  function draw(canvas, panel, overlay = []) {
    const [pen, width] = open(canvas, panel.height);
    const tall = panel.height - TOP - BOTTOM;
    const box = [LEFT, TOP, Math.min(width - LEFT - RIGHT, panel.square ? tall : Infinity), tall];
    const x = (value) => LEFT + ((value - panel.x[0]) / (panel.x[1] - panel.x[0])) * box[2];
    const y = (value) => TOP + tall - ((value - panel.y[0]) / (panel.y[1] - panel.y[0])) * tall;
    pen.save();
    pen.beginPath();
    pen.rect(LEFT - 4, TOP - 2, box[2] + 8, tall + 2);
    pen.clip();
    const valueAt = (share, [low, high]) => Math.round(low + share * (high - low)) + 0;
    canvas.valuesAt = ({ offsetX, offsetY }) => [valueAt((offsetX - LEFT) / box[2], panel.x), valueAt((TOP + tall - offsetY) / tall, panel.y)];
    [...panel.layers, ...overlay].forEach((layer) => LAYERS[layer.kind]({ pen, box, x, y }, layer));
    pen.restore();
    line(pen, "#444", 1, [[LEFT - 0.5, TOP], [LEFT - 0.5, TOP + tall + 0.5], [LEFT + box[2], TOP + tall + 0.5]]);
    let [right, last] = [-Infinity, -Infinity]; // a label that would touch the one before is left out
    for (const [value, label] of panel.xticks ?? ticks(panel.x)) {
      const half = pen.measureText(label).width / 2;
      if (x(value) - half < right + 3) continue;
      line(pen, "#444", 1, [[x(value), TOP + tall], [x(value), TOP + tall + 3]]);
      write(pen, label, x(value), TOP + tall + 11, "center");
      right = x(value) + half;
    }
    for (const [value, label] of panel.yticks ?? ticks(panel.y)) {
      if (Math.abs(y(value) - last) < 12) continue;
      line(pen, "#444", 1, [[LEFT - 3, (last = y(value))], [LEFT, last]]);
      write(pen, label, LEFT - 5, last, "right", "#222", LEFT - (panel.ylabel ? 20 : 6));
    }
    write(pen, panel.xlabel, LEFT + box[2] / 2, panel.height - 8, "center");
    pen.save();
    pen.translate(8, TOP + tall / 2);
    pen.rotate(-Math.PI / 2);
    write(pen, panel.ylabel, 0, 0, "center");
    pen.restore();
    drawLegend(pen, panel.layers[0]?.kind === "image" ? LEFT + box[2] : width, panel.layers);
    if (panel.layers[0]?.kind === "image") drawScale(pen, box, panel.layers[0]);
    pen.font = "bold 12px sans-serif";
    write(pen, panel.title, LEFT - 10, 16, "left", "#222", width - LEFT);
  }

  function show(figure) {
    const panels = JSON.parse(figure.querySelector("script").textContent);
    figure.querySelectorAll("canvas").forEach((canvas, k) => draw(canvas, panels[k], k ? [] : figure.overlay));
  }

  window.addEventListener("DOMContentLoaded", () => {
    const figures = [...document.querySelectorAll(".carla-panels:not([data-drawn])")];
    for (const figure of figures) {
      const first = figure.querySelector("canvas");
      figure.dataset.drawn = "";
      figure.addEventListener("carla-redraw", () => show(figure));
      first.addEventListener("click", (event) => figure.dispatchEvent(new CustomEvent("carla-pick", { detail: first.valuesAt(event) })));
    }
    drawWhenNear(figures, show);
  });
})
