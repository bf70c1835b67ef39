// What the drawings share.
(function () {
  const PRINT_RATIO = 4; // pixels of a saved figure for each of the page, which makes about 400 dpi
  let ratio = null;

  function download(blob, name) {
    const address = URL.createObjectURL(blob);
    Object.assign(document.createElement("a"), { href: address, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(address), 60000);
  }

  // Draws the canvases of an element finely, and saves them as one picture.
  function save(element, draw, name) {
    ratio = PRINT_RATIO;
    draw();
    element.querySelectorAll(".carla-matrix").forEach((part) => (part.scrollTop = 0));
    const parts = [...element.querySelectorAll("canvas")].filter((own) => own.height).map((own) => [own, own.getBoundingClientRect()]);
    const [left, top] = ["left", "top"].map((side) => Math.min(...parts.map(([, box]) => box[side])));
    const [right, bottom] = ["right", "bottom"].map((side) => Math.max(...parts.map(([, box]) => box[side])));
    const whole = Object.assign(document.createElement("canvas"), { width: (right - left) * ratio, height: (bottom - top) * ratio });
    const pen = Object.assign(whole.getContext("2d"), { fillStyle: "#fff" });
    pen.fillRect(0, 0, whole.width, whole.height);
    parts.forEach(([own, box]) => pen.drawImage(own, Math.round((box.left - left) * ratio), Math.round((box.top - top) * ratio)));
    whole.toBlob((blob) => download(blob, `${name.replace(/[^\p{L}\d-]+/gu, "_").slice(0, 60)}.png`));
    ratio = null;
    draw();
  }

  // Only the figures near the screen hold pixels, since there may be hundreds.
  function drawWhenNear(figures, draw) {
    const near = new Set();
    const watcher = new IntersectionObserver(
      (changes) => {
        for (const { target, isIntersecting } of changes) {
          near[isIntersecting ? "add" : "delete"](target);
          isIntersecting ? draw(target) : target.querySelectorAll("canvas").forEach((canvas) => (canvas.width = 0));
        }
      },
      { rootMargin: "600px" },
    );
    for (const figure of figures) {
      watcher.observe(figure);
      const name = figure.querySelector("figcaption").lastChild.textContent.split(". ")[0];
      figure.querySelector("button.carla-save").addEventListener("click", () => save(figure, () => draw(figure), name));
    }
    window.addEventListener("resize", () => near.forEach(draw));
    window.addEventListener("beforeprint", () => figures.forEach(draw));
  }

  return {
    download,
    save,
    drawWhenNear,

    // Empties a canvas, and gives its pen and its width, which is that of its parent.
    open(canvas, height) {
      const [width, scale] = [canvas.parentElement.clientWidth || 600, ratio ?? (window.devicePixelRatio || 1)];
      Object.assign(canvas, { width: width * scale, height: height * scale });
      Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
      const pen = canvas.getContext("2d");
      pen.scale(scale, scale);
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

    // Draws a row of [label, function that draws its sign at x], narrowed if it would not fit.
    legend(pen, keys, left, y, right, gap = 18) {
      const widths = keys.map(([label, , own = gap]) => pen.measureText(label).width + own + 9);
      pen.save();
      pen.translate(left, 0);
      pen.scale(Math.min((right - left) / widths.reduce((a, b) => a + b, 0), 1), 1);
      keys.forEach(([label, sign, own = gap], k) => {
        sign(0);
        Object.assign(pen, { textAlign: "left", fillStyle: "#222" }).fillText(label, own, y);
        pen.translate(widths[k], 0);
      });
      pen.restore();
    },
  };
})()
