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
