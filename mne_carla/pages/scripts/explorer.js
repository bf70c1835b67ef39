// Ties the explorer's parts to the pointer and the keys. `make` holds the scripts of those parts.
(function (root, make) {
  const part = (name) => root.querySelector(`[data-part="${name}"]`);
  const data = JSON.parse(part("data").textContent);
  for (const site of data.sites) {
    site.cells = site.cells.map((values, column) => {
      if (!values) return null;
      const cell = { site, column };
      data.fields.forEach((field, k) => (cell[field] = values[k] ?? null));
      return Object.assign(cell, { reason: data.reasons[cell.reason], doubts: data.doubts[cell.doubts] });
    });
  }
  data.cells = data.sites.flatMap((site) => site.cells.filter(Boolean));

  const matrix = make.matrix(part, data, make.pen);
  const drawPlots = make.plots(part, data, make.pen);
  const drawBrain = data.brain && make.brain(part("brain"), data.brain, make.pen.open);
  const decisions = make.decisions(data, (cell) => (cell ? matrix.update(cell) : draw()));
  const TOURS = {
    doubtful: (cell) => cell.doubts.length > 0,
    significant: (cell) => cell.significant,
    all: (cell) => cell.signal !== null,
  };
  for (const doubt of new Set(data.cells.flatMap((cell) => cell.doubts))) {
    TOURS[doubt] = (cell) => cell.doubts.includes(doubt);
    part("tour").add(new Option(doubt));
  }
  let sites = data.sites; // those of the chosen condition
  let [chosen, pointed] = [[0, 0], null]; // a row and a column; the pointer's is shown while it lasts
  let touring = false; // whether the chosen cell was reached as the next to review
  const shown = () => pointed ?? chosen;
  const current = () => sites[shown()[0]].cells[shown()[1]];
  const isLeft = (cell) => Boolean(cell) && !cell.decision && TOURS[part("tour").value](cell);
  const title = (site, column) => `${site.name} → ${data.channels[column]}`;
  const say = (text) => (part("said").textContent = text);

  function markInBrain(cell, k) {
    const ring = k === shown()[1];
    if (cell?.reason === "stimulated") return { rank: 3, fill: "#000", star: true, radius: 0, ring };
    if (!cell?.responds) return { rank: 4 * ring, fill: "#aaa", radius: 0.8, ring };
    const spread = cell.significant && cell.local === false;
    return { rank: ring ? 4 : spread ? 1 : 2, fill: matrix.colour(cell), radius: spread ? 1.5 : 2.5, ring };
  }

  function describe(site, column, cell) {
    part("pair").textContent = title(site, column);
    part("pair").href = site.link;
    part("label").textContent = data.labels[column] ?? "";
    const answer = cell?.responds ? "Responds" : cell?.responds === false ? "No response" : "No call";
    const decided = { accept: "✓ Accepted: responds", reject: "✗ Rejected: no response" }[cell?.decision];
    part("call").textContent = decided ?? answer;
    part("doubts").textContent = cell?.doubts.length ? `Doubtful: ${cell.doubts.join(", ")}` : "";
    part("facts").replaceChildren(
      ...make.facts(site, cell, data).map(([heading, text]) => {
        const line = Object.assign(document.createElement("div"), { className: heading ? "" : "d-inline-block me-1" });
        line.append(Object.assign(document.createElement("b"), { textContent: heading }), ` ${text}`);
        return line;
      }),
    );
    for (const name of ["accept", "reject"]) part(name).setAttribute("aria-pressed", cell?.decision === name);
  }

  function count() {
    const left = sites.reduce((sum, site) => sum + site.cells.filter(isLeft).length, 0);
    const elsewhere = data.cells.filter(isLeft).length - left;
    const decided = data.cells.filter((cell) => cell.decision).length;
    const fresh = data.cells.filter((cell) => cell.decision !== cell.applied).length;
    part("left").textContent = `${left} left${elsewhere ? `, and ${elsewhere} in other conditions` : ""}`;
    const stale = data.cells.filter((cell) => cell.stale && !cell.decision).length;
    part("count").textContent =
      `${decided} decided${fresh ? `, ${fresh} not in the tables yet` : ""}${stale ? `, ⚠ ${stale} stale` : ""}` +
      (decisions.works() ? "" : " ⚠ This browser cannot keep them, so save before you close it.");
  }

  function show() {
    const [[row, column], cell] = [shown(), current()];
    matrix.frame(part("cursor"), row, column);
    describe(sites[row], column, cell);
    drawPlots(sites[row], column);
    if (drawBrain) drawBrain(sites[row].cells.map(markInBrain));
  }

  function draw() {
    if (!root.clientWidth) return; // its section is folded
    matrix.draw(sites);
    show();
    count();
  }

  function choose(row, column, onTour = false) {
    const within = (value, size) => Math.min(Math.max(value, 0), size - 1);
    [chosen, pointed, touring] = [[within(row, sites.length), within(column, data.channels.length)], null, onTour];
    show();
  }

  // Scrolls so that the panel and the chosen cell are both in sight.
  function reveal() {
    if (part("panel").getBoundingClientRect().top < 0) root.scrollIntoView({ behavior: "instant" });
    const [panel, cursor] = [part("panel"), part("cursor")].map((element) => element.getBoundingClientRect());
    const top = parseFloat(getComputedStyle(part("panel")).top);
    const [above, below] = [cursor.top - panel.bottom - 14, cursor.bottom - window.innerHeight + 44];
    window.scrollBy({ top: above < 0 ? above : Math.max(below, panel.top - top, 0), behavior: "instant" });
  }

  function next(way) {
    const [width, size] = [data.channels.length, sites.length * data.channels.length];
    for (let step = 1; step <= size; step++) {
      const place = (shown()[0] * width + shown()[1] + way * step + size) % size;
      const [row, column] = [Math.floor(place / width), place % width];
      const cell = sites[row].cells[column];
      // Going back also finds those that are decided, to look at them again.
      if (isLeft(cell) || (way < 0 && cell?.decision)) return choose(row, column, isLeft(cell));
    }
    choose(...shown());
    say("None is left. Press S to save your decisions.");
  }

  function decide(decision) {
    const [cell, goOn] = [current(), touring && !pointed && decision];
    if (!cell?.signal) return say("This pair has no signal to judge.");
    decisions.decide(cell, decision);
    say(`${{ accept: "Accepted", reject: "Rejected" }[decision] ?? "Cleared"} ${title(cell.site, cell.column)}.`);
    goOn ? next(1) : choose(...shown());
  }

  function undo() {
    const cell = decisions.undo();
    if (!cell) return say("There is nothing to undo.");
    if (!sites.includes(cell.site)) {
      Object.assign(menu, { value: cell.site.condition }).dispatchEvent(new Event("change"));
    }
    choose(sites.indexOf(cell.site), cell.column, isLeft(cell));
    say(`Undid the last step, at ${title(cell.site, cell.column)}.`);
  }

  const actions = {
    accept: () => decide("accept"),
    reject: () => decide("reject"),
    agree: () => (current()?.significant === null ? say("The test made no call here.") : decide(current()?.significant ? "accept" : "reject")),
    clear: () => decide(null),
    undo,
    next: () => next(1),
    back: () => next(-1),
    save: () => say(`Saved ${decisions.save()} rows. Now run the command with --review ${decisions.fileName}`),
  };
  const LETTERS = { a: "accept", r: "reject", c: "clear", z: "undo", n: "next", b: "back", s: "save" };
  const MOVES = {
    ArrowUp: [-1, 0], ArrowDown: [1, 0], PageUp: [-10, 0], PageDown: [10, 0],
    ArrowLeft: [0, -1], ArrowRight: [0, 1], Home: [0, -Infinity], End: [0, Infinity],
  };

  function act(action) {
    say("");
    action();
    count();
    part("matrix").focus({ preventScroll: true });
    reveal();
  }

  for (const [name, action] of Object.entries(actions)) part(name).addEventListener("click", () => act(action));
  document.addEventListener("keydown", (event) => {
    const { top, bottom } = part("panel").getBoundingClientRect();
    const [name, command] = [LETTERS[event.key?.toLowerCase()], event.ctrlKey || event.metaKey];
    const inSight = bottom > 200 && top < window.innerHeight - 200;
    const typing = event.target.closest?.("input:not([type=checkbox]), textarea");
    if (event.defaultPrevented || event.altKey || typing) return;
    if (name && inSight && (!command || name === "undo")) {
      if (!event.repeat || name === "next" || name === "back") act(actions[name]);
    } else if (name === "next" && !command && document.querySelectorAll(".carla-explorer").length === 1) {
      act(() => isLeft(current()) || next(1)); // from elsewhere on the page, without skipping a cell unseen
    } else if (event.target !== part("matrix") || command || !inSight) return;
    else if (event.key === " ") event.repeat || act(actions.agree);
    else if (event.key === "Enter") part("pair").click();
    else if (MOVES[event.key]) act(() => choose(...shown().map((place, k) => place + MOVES[event.key][k])));
    else return;
    event.preventDefault();
  });

  function point(place) {
    if (String(place) === String(pointed)) return;
    pointed = place;
    show();
  }

  let pointer = "";
  part("matrix").addEventListener("pointermove", (event) => {
    // A page that scrolls under a resting pointer must not change the cell.
    if (pointer !== (pointer = `${event.clientX} ${event.clientY}`)) point(matrix.under(event));
  });
  part("matrix").addEventListener("pointerleave", () => point(null));
  part("matrix").addEventListener("pointerdown", (event) => matrix.under(event) && choose(...matrix.under(event)));
  part("matrix").addEventListener("dblclick", () => part("pair").click());

  const menu = root.querySelector(".carla-condition");
  menu?.addEventListener("carla-switch", () => {
    const [{ contacts }, column] = [sites[chosen[0]], chosen[1]];
    sites = data.sites.filter((site) => !menu.selectedIndex || site.condition === menu.value);
    [chosen, pointed, touring] = [[Math.max(sites.findIndex((site) => site.contacts === contacts), 0), column], null, false];
    draw();
  });
  part("measure").addEventListener("change", draw);
  part("tour").addEventListener("change", count);
  part("matrix").addEventListener("focus", () => (part("cursor").style.outlineWidth = "3px"));
  part("matrix").addEventListener("blur", () => (part("cursor").style.outlineWidth = "2px"));

  // It opens on the first cell to review, or else on the largest response.
  const size = (cell) => (cell.responds ? Math.abs(cell.amplitude) : 0);
  const first = data.cells.find(isLeft) ?? data.cells.reduce((best, cell) => (size(cell) > size(best) ? cell : best));
  [chosen, touring] = [[sites.indexOf(first.site), first.column], isLeft(first)];
  let width = root.clientWidth;
  draw();
  new ResizeObserver(() => {
    if (width !== root.clientWidth) requestAnimationFrame(draw);
    width = root.clientWidth;
  }).observe(root);
})
