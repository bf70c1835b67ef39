// Draws one site's responses in the brain, from three sides. It gives the function that does so.
(function ({ views, parts, sides, points, ends: leadEnds }, { open, write, legend }) {
  const spans = views.map(({ axes, lines }) => {
    const shown = [...points.filter(Boolean).map((point) => axes.map((k) => point[k])), ...(lines.brain ?? []).flat()];
    return [0, 1].map((k) => [Math.min, Math.max].map((end) => end(...shown.map((point) => point[k]))));
  });
  const size = ([low, high]) => Math.max(high - low, 10);

  // Writes the leads' names that have room, at their last contacts.
  function nameLeads(pen, place, width) {
    const taken = [];
    for (const [lead, k] of leadEnds) {
      const [[x, y], size] = [place(k), pen.measureText(lead).width];
      const left = Math.min(x + 7, width - size);
      if (taken.some(([a, b, other]) => Math.abs(b - y) < 12 && left < a + other && a < left + size)) continue;
      taken.push([left, y, size]);
      Object.assign(pen, { strokeStyle: "#fff", lineWidth: 3, textAlign: "left" }).strokeText(lead, left, y - 7);
      write(pen, lead, left, y - 7, "left");
    }
  }

  // `marks` has a look for each channel, or null. They are drawn in the order of their `rank`. With the
  // legend's entries for the `colours`, it is a figure of its own.
  return function (canvas, height, marks, colours) {
    const [pen, width] = open(canvas, height);
    const [HEIGHT, gap, zoom] = colours ? [height - 24, 45, 2.2] : [height, 10, 1];
    const total = spans.reduce((sum, [across]) => sum + size(across), 0);
    const scale = Math.min((width - 3 * gap) / total, ...spans.map(([, up]) => (HEIGHT - 8 - gap) / size(up)));
    const order = marks.map((_, k) => k).filter((k) => marks[k] && points[k]);
    order.sort((a, b) => marks[a].rank - marks[b].rank);
    let left = (width - total * scale - 2 * gap) / 2;
    views.forEach(({ title, axes, lines }, v) => {
      const [across, up] = spans[v];
      const place = ([a, b]) => [left + (a - across[0]) * scale, HEIGHT / 2 + 6 - (b - (up[0] + up[1]) / 2) * scale];
      for (const [part, [fill, stroke]] of Object.entries(parts)) {
        for (const line of lines[part] ?? []) {
          pen.beginPath();
          line.forEach((point) => pen.lineTo(...place(point)));
          pen.closePath();
          Object.assign(pen, { fillStyle: fill, strokeStyle: stroke, lineWidth: 0.7 });
          if (fill !== "none") pen.fill();
          if (stroke !== "none") pen.stroke();
        }
      }
      for (const k of order) {
        const [[x, y], { fill, radius, star, ring }] = [place(axes.map((axis) => points[k][axis])), marks[k]];
        Object.assign(pen, { fillStyle: fill, strokeStyle: "#D55E00", lineWidth: 1.5, textAlign: "center" });
        pen.beginPath();
        pen.arc(x, y, zoom * radius, 0, 2 * Math.PI);
        pen.font = `${colours ? 18 : 11}px sans-serif`;
        star ? pen.fillText("★", x, y) : pen.fill();
        pen.font = "11px sans-serif";
        if (colours && radius > 1) Object.assign(pen, { strokeStyle: "#000", lineWidth: 0.4 }).stroke();
        if (!ring) continue;
        pen.beginPath();
        pen.arc(x, y, 5, 0, 2 * Math.PI);
        pen.stroke();
      }
      if (colours) nameLeads(pen, (k) => place(axes.map((axis) => points[k][axis])), width);
      const [middle, ends] = [left + (size(across) * scale) / 2, sides[axes[0]]];
      Object.assign(pen, { fillStyle: "#666", textAlign: "center" });
      const way = lines.brain ? `${ends[0]} ↔ ${ends[1]}` : "";
      pen.fillText(colours ? `${title} ${way}` : way || title.split(" ").pop(), middle, 6);
      left += size(across) * scale + gap;
    });
    if (!colours) return;
    const dot = (radius, fillStyle) => () => {
      pen.beginPath();
      pen.arc(7, height - 11, zoom * radius, 0, 2 * Math.PI);
      Object.assign(pen, { fillStyle }).fill();
    };
    const keys = [["local", dot(2.5, "#555")], ["not local", dot(1.5, "#555")], ["no response, or not tested", dot(0.8, "#aaa")]];
    legend(pen, [...colours(pen, height - 11), ...keys, ["★ stimulated", () => {}, 0]], 4, height - 11, width);
  };
})
