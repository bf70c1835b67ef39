// A reviewer's decisions. The browser keeps them until a run of the command has taken them in.
//
// A cell's `applied` is the decision that this page's tables were made with, and `decision` the one
// that it has now. Each entry is stored under the cell's signal, since all local files share one
// storage, and two patients' runs may have one name.
(function ({ cells, channels, recording }, changed) {
  const [PREFIX, history] = ["mne-carla:", []];
  const pairOf = (cell) => [recording, cell.site.key, channels[cell.column]];
  const keyOf = (cell) => PREFIX + JSON.stringify([...pairOf(cell), cell.signal]);
  let [works, unsaved] = [true, false];

  function attempt(action) {
    try {
      return action();
    } catch {
      works = false; // storage is full or forbidden
    }
  }

  function assign(cell, decision) {
    cell.decision = decision;
    cell.responds = decision ? decision === "accept" : cell.significant;
  }

  function read() {
    const [stored, left] = [new Map(), new Map()];
    attempt(() => {
      for (const key of Object.keys(localStorage).filter((name) => name.startsWith(PREFIX))) {
        const entry = JSON.parse(localStorage.getItem(key));
        stored.set(key, entry);
        if (entry.page === location.pathname) left.set(JSON.stringify(JSON.parse(key.slice(PREFIX.length)).slice(0, 3)), entry);
      }
    });
    for (const cell of cells) {
      const entry = stored.size && cell.signal ? stored.get(keyOf(cell)) : undefined;
      // A file that was taken in since then outranks the browser.
      const holds = entry && entry.applied === cell.applied && entry.decision !== cell.applied;
      if (entry && entry.decision === cell.applied) attempt(() => localStorage.removeItem(keyOf(cell)));
      assign(cell, holds ? entry.decision : cell.applied);
      const earlier = !entry && !cell.applied && left.size ? left.get(JSON.stringify(pairOf(cell)))?.decision : null;
      cell.stale = cell.stale_decision ?? earlier ?? null;
      if (cell.stale && !cell.doubts.includes("stale")) cell.doubts = ["stale", ...cell.doubts];
    }
  }

  function set(cell, decision) {
    assign(cell, decision);
    unsaved = true;
    const entry = JSON.stringify({ decision, applied: cell.applied, page: location.pathname });
    attempt(() => (decision === cell.applied ? localStorage.removeItem(keyOf(cell)) : localStorage.setItem(keyOf(cell), entry)));
    changed(cell);
  }

  // As the package writes its tables: what a spreadsheet would run comes after an apostrophe.
  function asCell(text) {
    const guarded = /^'*(?:[=+@]|-.*[(|!]|n\/a$)/s.test(text) ? `'${text}` : text;
    return /["\t\r\n]/.test(guarded) ? `"${guarded.replaceAll('"', '""')}"` : guarded;
  }

  read();
  window.addEventListener("storage", ({ key }) => {
    if (!works || !key?.startsWith(PREFIX)) return; // another tab has decided
    read();
    changed(null);
  });
  window.addEventListener("beforeunload", (event) => unsaved && !works && event.preventDefault());

  return {
    fileName: `${recording ? `${recording}_` : ""}decisions.tsv`,
    works: () => works,

    decide(cell, decision) {
      if (decision === cell.decision) return;
      history.push([cell, cell.decision]);
      set(cell, decision);
    },

    // Takes the last step back, and gives its cell.
    undo() {
      const [cell, decision] = history.pop() ?? [];
      if (cell) set(cell, decision);
      return cell;
    },

    save() {
      const rows = cells.filter((cell) => cell.decision || cell.applied).map((cell) => [...pairOf(cell), cell.decision ?? "clear", cell.signal]);
      const lines = [["recording", "site", "channel", "decision", "signal"], ...rows].map((row) => `${row.map(asCell).join("\t")}\n`);
      // With a byte-order mark, a spreadsheet takes the file for UTF-8.
      const mark = lines.some((text) => /[^\x00-\x7f]/.test(text)) ? "\ufeff" : "";
      const address = URL.createObjectURL(new Blob([mark, ...lines], { type: "text/tab-separated-values" }));
      Object.assign(document.createElement("a"), { href: address, download: this.fileName }).click();
      setTimeout(() => URL.revokeObjectURL(address), 60000);
      unsaved = false;
      return rows.length;
    },
  };
})
