// What the drawings share.
({
  // Empties a canvas, and gives its pen and its width, which is that of its parent.
  open(canvas, height) {
    const [width, ratio] = [canvas.parentElement.clientWidth, window.devicePixelRatio || 1];
    Object.assign(canvas, { width: width * ratio, height: height * ratio });
    Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
    const pen = canvas.getContext("2d");
    pen.scale(ratio, ratio);
    Object.assign(pen, { font: "11px sans-serif", textBaseline: "middle" });
    return [pen, width];
  },

  // Gives the rows that core/packing.py has packed, or those from `first` to before `last`.
  unpack({ values, scales }, first = 0, last = scales.length) {
    const bytes = atob(values);
    const n = bytes.length / scales.length;
    return scales.slice(first, last).map((scale, k) =>
      Array.from({ length: n }, (_, t) => ((bytes.charCodeAt((first + k) * n + t) << 24) >> 24) * scale),
    );
  },

  line(pen, colour, width, points, dash = []) {
    Object.assign(pen, { strokeStyle: colour, lineWidth: width });
    pen.setLineDash(dash);
    pen.beginPath();
    points.forEach(([x, y]) => pen.lineTo(x, y));
    pen.stroke();
    pen.setLineDash([]);
  },

  write(pen, text, x, y, align, colour = "#222", room = undefined) {
    Object.assign(pen, { textAlign: align, fillStyle: colour });
    pen.fillText(text, x, y, room);
  },
})
