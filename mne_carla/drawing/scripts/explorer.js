// Ties the explorer's parts to the pointer and the keys. `make` holds the scripts of those parts.
(function (root, make) {
  const part = (name) => root.querySelector(`[data-part="${name}"]`);
  const data = JSON.parse(part("data").textContent);
  const CALLS = ["significant", "local", "doubts", "amplitude", "n1_amplitude", "n2_amplitude"]; // what a blind reviewer must not see
  const [HEADER, SLACK] = [69, 12]; // pixels of the page's fixed header, and by which a resting mouse may move
  const DOUBLE_CLICK = 300; // ms, for the pointers that do not count their clicks
  for (const site of data.sites) {
    site.cells = site.cells.map((values, column) => {
      if (!values) return null;
      const cell = { site, column };
      data.fields.forEach((field, k) => (cell[field] = values[k] ?? null));
      Object.assign(cell, { reason: data.reasons[cell.reason], doubts: data.doubts[cell.doubts] });
      return Object.assign(cell, { test: Object.fromEntries(["reason", ...CALLS].map((field) => [field, cell[field]])) });
    });
  }
  data.cells = data.sites.flatMap((site) => site.cells.filter(Boolean));

  const matrix = make.matrix(part, data, make.pen);
  const drawPlots = make.plots(part, data, make.pen);
  const drawBrain = data.brain && make.brain(data.brain, make.pen);
  const decisions = make.decisions(data, make.pen, (cell) => {
    cell ? matrix.update(cell) : draw();
    if (!cell || !part("stale").hidden) drawLists();
  });
  const say = (text) => (part("said").textContent = text);
  const drawLists = make.excluding(part, data, decisions, (action) => mayDecide() && (action(), count()), say);

  const isOpen = (cell) => !cell.decision && !cell.others.some((own) => !own.reviewer);
  const judged = data.cells.filter((cell) => cell.signal);
  const [byRisk, byLot] = [[...judged].sort((a, b) => b.risk - a.risk), [...judged].sort((a, b) => a.lot - b.lot)];
  const TOURS = {
    doubtful: (cell) => isOpen(cell) && (cell.stale || cell.doubts.length > 0),
    disputed: (cell) => cell.disputed,
    stale: (cell) => cell.stale,
    significant: (cell) => isOpen(cell) && cell.significant,
    "any cell": isOpen,
    "random sample": (cell) => isOpen(cell) && cell.lot < data.n_sampled,
  };
  for (const doubt of new Set(data.cells.flatMap((cell) => cell.doubts))) TOURS[doubt] = (cell) => isOpen(cell) && cell.doubts.includes(doubt);
  let sites = data.sites; // those of the chosen condition
  let [chosen, pointed] = [[0, 0], null]; // a row and a column; the pointer's is shown while it lasts
  let [touring, lastOnTour] = [false, null]; // whether the chosen cell was reached as the next to review
  const shown = () => pointed ?? chosen;
  const current = () => sites[shown()[0]].cells[shown()[1]];
  const isLeft = (cell) => Boolean(cell?.signal && TOURS[part("tour").value](cell));
  const isShown = ({ site }) => sites === data.sites || site.condition === sites[0].condition;
  const order = () => (data.blind || part("tour").value === "random sample" ? byLot : byRisk);
  const title = (site, column) => `${site.name} → ${data.channels[column]}`;

  function marksInBrain(site, ringed) {
    return site.cells.map((cell, k) => {
      const ring = k === ringed;
      if (cell?.reason === "stimulated") return { rank: 3, fill: "#000", star: true, radius: 0, ring };
      if (!cell?.responds) return { rank: 4 * ring, fill: "#aaa", radius: 0.8, ring };
      const spread = cell.significant && cell.local === false;
      return { rank: ring ? 4 : spread ? 1 : 2, fill: matrix.colour(cell), radius: spread ? 1.5 : 2.5, ring };
    });
  }

  function describe(site, column, cell) {
    part("pair").textContent = title(site, column);
    part("pair").href = site.link;
    part("label").textContent = data.labels[column] ?? "";
    const answer = data.blind ? "" : cell?.responds ? "Responds" : cell?.responds === false ? "No response" : "No call";
    const decided = { accept: "✓ Accepted: responds", reject: "✗ Rejected: no response" }[cell?.agreed];
    part("call").textContent = cell?.disputed ? `Disputed: ${answer.toLowerCase()} by the test` : (decided ?? answer);
    const doubts = [...(cell?.stale ? ["stale"] : []), ...(cell?.doubts ?? [])];
    part("doubts").textContent = doubts.length ? `Doubtful: ${doubts.join(", ")}` : "";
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
    const every = judged.filter(isLeft);
    const left = every.filter(isShown).length;
    part("left").textContent = `${left} left${every.length > left ? `, and ${every.length - left} in other conditions` : ""}`;
    const counts = [
      [decisions.nFresh(), "", "not in the tables yet"],
      [judged.filter((cell) => cell.disputed).length, "⚠ ", "disputed"],
      [decisions.stale().length, "⚠ ", "stale"],
    ];
    part("count").textContent =
      `${judged.filter((cell) => (name() === null ? cell.agreed : cell.decision)).length} decided` +
      counts.map(([number, sign, text]) => (number ? `, ${sign}${number} ${text}` : "")).join("") +
      (decisions.works() ? "" : " ⚠ This browser cannot keep them, so save before you close it.");
  }

  function show() {
    const [[row, column], cell] = [shown(), current()];
    matrix.frame(part("cursor"), row, column);
    describe(sites[row], column, cell);
    drawPlots(sites[row], column);
    if (drawBrain) drawBrain(part("brain"), 90, marksInBrain(sites[row], column));
  }

  function draw() {
    if (!root.clientWidth) return; // its section is folded
    matrix.draw(sites);
    show();
    count();
  }

  let [rest, pointer] = [null, [0, 0]]; // where the pointer was when a cell was last chosen, and is now
  function choose(row, column, onTour = false) {
    const within = (value, size) => Math.min(Math.max(value, 0), size - 1);
    [chosen, pointed, touring, rest] = [[within(row, sites.length), within(column, data.channels.length)], null, onTour, pointer];
    show();
    const [box, cursor, names] = ["scroller", "cursor", "names"].map((own) => part(own).getBoundingClientRect());
    part("scroller").scrollTop += Math.min(cursor.top - names.bottom - 4, Math.max(cursor.bottom - box.bottom + 4, 0));
  }

  function goTo(cell) {
    if (!isShown(cell)) Object.assign(menu, { value: cell.site.condition }).dispatchEvent(new Event("change"));
    lastOnTour = cell;
    choose(sites.indexOf(cell.site), cell.column, isLeft(cell));
  }

  function isInSight() {
    const { top, bottom } = part("views").getBoundingClientRect();
    return top > HEADER && bottom > top && bottom < window.innerHeight;
  }

  // Scrolls the page so that the panel and the matrix are both in sight.
  function reveal() {
    const [panel, box] = ["panel", "scroller"].map((own) => part(own).getBoundingClientRect());
    if (panel.top < HEADER || box.bottom > window.innerHeight - 24) window.scrollTo({ top: window.scrollY + panel.top - HEADER - 4, behavior: "instant" });
  }

  // The cells come with the likeliest to be wrong first. Going back also finds those that are decided.
  function next(way) {
    const cells = way > 0 ? order() : [...order()].reverse();
    const after = cells.indexOf(lastOnTour) + 1;
    const wanted = [...cells.slice(after), ...cells.slice(0, after)].filter((cell) => isLeft(cell) || (way < 0 && cell.decision));
    const cell = wanted.find(isShown) ?? wanted[0];
    if (!cell) return choose(...chosen), say("None is left. Press S to save your decisions.");
    if (!isShown(cell)) say(`None is left in this condition. Going on with ${cell.site.condition}.`);
    goTo(cell);
  }

  const name = () => (part("settle").checked ? "" : part("reviewer").value.trim().replace(/\s+/g, " ").replace(/^(#?n\/?a|nan|none|null)$/i, "$1.") || null); // a table would take NA for no name
  function mayDecide() {
    if (decisions.isOutdated()) return reveal(), say("Another report of this run was opened since. Go on in that, or reload this one. Nothing has changed."), false;
    if (name() !== null) return true;
    reveal();
    part("reviewer").focus({ preventScroll: true });
    say("Type your name or initials first, and press Enter. Nothing has been decided.");
  }

  function decide(decision) {
    if (pointed && String(pointed) !== String(chosen)) return choose(...chosen), say("Nothing was decided. Click a cell to choose it.");
    const [cell, goOn] = [current(), touring && (decision || current()?.stale)];
    if (!cell?.signal && !(cell?.stale && !decision)) return say("This pair has no signal to judge.");
    if (!mayDecide()) return;
    const [wasStale, changed] = [cell.stale && !cell.decision, decisions.decide(cell, decision)];
    const done = { accept: "Accepted", reject: "Rejected" }[decision] ?? (wasStale ? "Dismissed the stale decision on" : "Cleared");
    say(decision || changed ? `${done} ${title(cell.site, cell.column)}.` : "You have no decision on this pair. Another's is overruled with Settle.");
    goOn ? next(1) : choose(...chosen);
  }

  function agree() {
    if (data.blind) return say("The test's call is hidden. Press A or R.");
    current()?.significant === null ? say("The test made no call here.") : decide(current()?.significant ? "accept" : "reject");
  }

  function undo() {
    const item = decisions.undo();
    const cell = item?.site ? item : item?.cell;
    if (cell) goTo(cell);
    say(item ? `Undid the last step${cell ? `, at ${title(cell.site, cell.column)}` : ""}.` : "There is nothing to undo.");
  }

  function save() {
    const [file, rows] = decisions.save();
    say(`Saved ${rows} rows. Now ${data.recording ? "run the command with --review" : "call apply_decisions with"} ${file}`);
  }

  const actions = {
    accept: () => decide("accept"),
    reject: () => decide("reject"),
    agree,
    clear: () => decide(null),
    undo,
    next: () => next(1),
    back: () => next(-1),
    save: () => mayDecide() && save(),
  };
  const LETTERS = { a: "accept", r: "reject", c: "clear", z: "undo", n: "next", b: "back", s: "save" };
  const MOVES = {
    ArrowUp: [-1, 0], ArrowDown: [1, 0], PageUp: [-10, 0], PageDown: [10, 0],
    ArrowLeft: [0, -1], ArrowRight: [0, 1], Home: [0, -Infinity], End: [0, Infinity],
  };

  function act(action) {
    say("");
    part("matrix").focus({ preventScroll: true });
    action();
    count();
  }

  // The second click of a double click would decide a cell that nobody has seen.
  let lastClick = -Infinity;
  for (const [own, action] of Object.entries(actions)) {
    part(own).addEventListener("click", ({ detail, timeStamp }) => {
      const decides = ["accept", "reject", "agree", "clear"].includes(own);
      if (decides && (detail > 1 || timeStamp - lastClick < DOUBLE_CLICK)) return;
      if (decides) lastClick = timeStamp;
      act(action);
    });
  }
  document.addEventListener("keydown", (event) => {
    const [command, onMatrix] = [event.ctrlKey || event.metaKey, event.target === part("matrix")];
    const own = LETTERS[event.key?.toLowerCase()] ?? (event.key === " " && onMatrix ? "agree" : null);
    const { top, bottom } = root.getBoundingClientRect();
    const isNear = bottom > 2 * HEADER && top < window.innerHeight - HEADER;
    const typing = event.target.closest?.("input:not([type=checkbox]), textarea, select");
    if (event.defaultPrevented || event.altKey || typing || (command && own !== "undo")) return;
    if (own && isInSight()) {
      if (!event.repeat || own === "next" || own === "back") act(actions[own]);
      reveal();
    } else if (own === "next" && (isNear || document.querySelectorAll(".carla-explorer").length === 1)) {
      act(() => isLeft(current()) || next(1)); // from elsewhere on the page, without skipping a cell unseen
      reveal();
    } else if (!isNear || command) return;
    else if (own) act(own === "save" ? actions.save : () => (reveal(), say("Nothing was decided, since the cell was out of sight.")));
    else if (onMatrix && event.key === "Enter") part("pair").click();
    else if (onMatrix && MOVES[event.key]) act(() => (choose(...shown().map((place, k) => place + MOVES[event.key][k])), reveal()));
    else return;
    event.preventDefault();
  });

  function point(place) {
    if (String(place) === String(pointed)) return;
    pointed = place;
    show();
  }

  // A page that scrolls under a resting pointer must not change the cell, nor must a nudge.
  document.addEventListener("pointermove", (event) => {
    pointer = [event.clientX, event.clientY];
    if (rest && Math.hypot(pointer[0] - rest[0], pointer[1] - rest[1]) < SLACK) return;
    rest = null;
    point(event.target === part("matrix") ? matrix.under(event) : null);
  });
  part("matrix").addEventListener("pointerleave", () => point(null));
  part("matrix").addEventListener("pointerdown", (event) => matrix.under(event) && choose(...matrix.under(event)));
  part("matrix").addEventListener("dblclick", () => part("pair").click());
  root.addEventListener("carla-arrive", () => act(() => (draw(), reveal())));

  const menu = root.querySelector(".carla-condition");
  menu?.addEventListener("carla-switch", () => {
    const [{ contacts }, column] = [sites[chosen[0]], chosen[1]];
    sites = menu.selectedIndex ? data.sites.filter((site) => site.condition === menu.value) : data.sites;
    [chosen, pointed, touring] = [[Math.max(sites.findIndex((site) => site.contacts === contacts), 0), column], null, false];
    draw();
  });
  part("measure").addEventListener("change", draw);
  part("tour").addEventListener("change", () => ([touring, lastOnTour] = [false, null], count()));
  part("matrix").addEventListener("focus", () => (part("cursor").style.outlineWidth = "3px"));
  part("matrix").addEventListener("blur", () => (part("cursor").style.outlineWidth = "2px"));
  part("save-matrix").addEventListener("click", () => make.pen.save(part("figure"), draw, `${data.recording} responses`.trim()));
  part("save-views").addEventListener("click", () => make.pen.save(part("views"), show, part("pair").textContent));

  // Takes on the reviewer and the mode. A new mode starts at the first cell to review, or else at the largest response.
  function begin() {
    const isNewMode = data.blind !== part("blind").checked;
    data.blind = part("blind").checked;
    part("reviewer").readOnly = part("settle").checked; // a disabled field would let its letters through as commands
    part("reviewer").style.opacity = part("settle").checked ? 0.4 : 1;
    document.body.classList.toggle("carla-blind", data.blind);
    try {
      // A tab keeps its own reviewer through a reload, and a new one starts with the last.
      for (const storage of [sessionStorage, localStorage]) storage.setItem("mne-carla-reviewer", JSON.stringify([part("reviewer").value, data.blind]));
    } catch {} // the count says so
    for (const cell of data.cells) {
      const hidden = { ...Object.fromEntries(CALLS.map((field) => [field, null])), doubts: [], reason: cell.signal ? "" : cell.test.reason };
      Object.assign(cell, data.blind ? hidden : cell.test);
    }
    decisions.be(name(), data.blind);
    if (isNewMode) {
      part("tour").replaceChildren(...(data.blind ? ["random sample", "any cell", "stale"] : Object.keys(TOURS)).map((own) => new Option(own)));
      const size = (cell) => (cell.responds ? Math.abs(cell.amplitude) : 0);
      const cells = data.cells.filter(isShown);
      lastOnTour = order().filter(isShown).find(isLeft) ?? cells.reduce((best, cell) => (size(cell) > size(best) ? cell : best));
      [chosen, pointed, touring] = [[sites.indexOf(lastOnTour.site), lastOnTour.column], null, isLeft(lastOnTour)];
    }
    draw();
    drawLists();
    if (root.clientWidth) choose(...chosen, touring);
  }

  try {
    [part("reviewer").value, part("blind").checked] = JSON.parse(sessionStorage.getItem("mne-carla-reviewer") ?? localStorage.getItem("mne-carla-reviewer")) ?? ["", false];
  } catch {} // storage is forbidden
  begin();
  for (const own of ["reviewer", "settle"]) part(own).addEventListener("change", begin);
  part("blind").addEventListener("change", () => (begin(), reveal()));
  part("reviewer").addEventListener("keydown", ({ key }) => key === "Enter" && act(() => {}));
  let width = root.clientWidth;
  new ResizeObserver(() => {
    if (width !== root.clientWidth) requestAnimationFrame(draw);
    width = root.clientWidth;
  }).observe(root);

  window.addEventListener("DOMContentLoaded", () => {
    const ofLink = new Map(data.sites.map((site) => [site.link, site]));
    const figures = [...document.querySelectorAll("[data-brain]")].filter((figure) => ofLink.has(figure.dataset.brain));
    if (!drawBrain) return figures.forEach((figure) => figure.remove());
    make.pen.drawWhenNear(figures, (figure) => {
      const canvas = figure.querySelector("canvas");
      drawBrain(canvas, canvas.parentElement.clientHeight || 300, marksInBrain(ofLink.get(figure.dataset.brain)), matrix.scale());
    });
  });
})
