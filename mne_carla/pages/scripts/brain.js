// Draws one site's responses in the brain, from three sides. It gives the function that does so.
(function (canvas, brain, open) {
  const { views, parts, sides, points } = brain;
  const HEIGHT = 90;
  const spans = views.map(({ axes, lines }) => {
    const shown = [...points.filter(Boolean).map((point) => axes.map((k) => point[k])), ...(lines.brain ?? []).flat()];
    return [0, 1].map((k) => [Math.min, Math.max].map((end) => end(...shown.map((point) => point[k]))));
  });
  const size = ([low, high]) => Math.max(high - low, 10);

  // `marks` has a look for each channel, or null. They are drawn in the order of their `rank`.
  return function (marks) {
    const [pen, width] = open(canvas, HEIGHT);
    const total = spans.reduce((sum, [across]) => sum + size(across), 0);
    const scale = Math.min((width - 30) / total, ...spans.map(([, up]) => (HEIGHT - 18) / size(up)));
    const order = marks.map((_, k) => k).filter((k) => marks[k] && points[k]);
    order.sort((a, b) => marks[a].rank - marks[b].rank);
    let left = 5;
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
        pen.arc(x, y, radius, 0, 2 * Math.PI);
        star ? pen.fillText("★", x, y) : pen.fill();
        if (!ring) continue;
        pen.beginPath();
        pen.arc(x, y, 5, 0, 2 * Math.PI);
        pen.stroke();
      }
      const [middle, ends] = [left + (size(across) * scale) / 2, sides[axes[0]]];
      Object.assign(pen, { fillStyle: "#666", textAlign: "center" });
      pen.fillText(lines.brain ? `${ends[0]} ↔ ${ends[1]}` : title.split(" ").pop(), middle, 6);
      left += size(across) * scale + 10;
    });
  };
})
