// One reviewer's decisions. The browser keeps them until a run of the command has taken them in.
//
// An item is a cell, a stale decision or an exclusion. Its `applied` is this reviewer's decision
// that the page's tables were made with, and `decision` the one that it has now. `known` lists those
// that the tables may have: the first, and any that was saved. Each is stored under its signal, since
// all local files share one storage, and two patients' runs may have one name.
(function ({ cells, channels, recording, recording_id: id, decisions: kept }, { download }, changed) {
  const [PREFIX, RELEASED, history] = ["mne-carla-2:", "mne-carla:", []];
  const HEADER = ["recording", "site", "channel", "decision", "signal", "reviewer", "onset", "recording_id", "blind", "confirmed"];
  const key = (...names) => JSON.stringify(names);
  const ofPair = new Map();
  for (const own of kept) ofPair.set(key(own.site, own.channel), [...(ofPair.get(key(own.site, own.channel)) ?? []), own]);
  for (const cell of cells) {
    cell.names = [cell.site.key, channels[cell.column], null];
    cell.kept = ofPair.get(key(...cell.names.slice(0, 2))) ?? [];
    cell.votes = cell.kept.filter(({ state }) => state === "holds");
  }
  const cellOf = new Map(cells.map((cell) => [key(...cell.names), cell]));
  let [works, unsaved, lastSave] = [true, false, 0];
  let [reviewer, blind] = [null, false]; // the name is empty for the last word, and null until it is given
  let [stale, exclusions, aliases] = [[], new Map(), new Map()];

  function attempt(action) {
    try {
      return action();
    } catch {
      works = false; // storage is full or forbidden
    }
  }

  const isMine = (own) => own.reviewer.toLowerCase() === reviewer?.toLowerCase();
  const mayWithdraw = (own) => reviewer === "" || reviewer === null || !own.reviewer || isMine(own);
  const keyOf = (item) => PREFIX + key(recording, reviewer?.toLowerCase(), ...item.names, item.signal ?? id);
  const entries = (prefix) =>
    attempt(() =>
      Object.keys(localStorage)
        .filter((name) => name.startsWith(prefix))
        .map((name) => [name, JSON.parse(name.slice(prefix.length)), JSON.parse(localStorage.getItem(name))]),
    ) ?? [];

  // As core/decisions.py has it: a decision without a name overrules those before it.
  function settle(cell) {
    let votes = cell.votes;
    if (cell.decision !== cell.applied) {
      votes = [...votes.filter((own) => !isMine(own)), ...(cell.decision ? [{ reviewer, decision: cell.decision }] : [])];
    }
    const words = new Set(votes.slice(Math.max(votes.findIndex((own) => !own.reviewer), 0)).map((own) => own.decision));
    cell.others = blind ? [] : votes.filter((own) => !isMine(own));
    cell.disputed = !blind && words.size > 1;
    cell.agreed = blind ? cell.decision : words.size === 1 ? [...words][0] : null;
    cell.responds = cell.agreed ? cell.agreed === "accept" : blind && cell.signal ? false : cell.significant;
  }

  // What an earlier release left in this browser goes to whoever gives a name first.
  function adopt() {
    for (const [name, [run, site, channel, signal], entry] of reviewer === null ? [] : entries(RELEASED)) {
      const cell = run === recording ? cellOf.get(key(site, channel, null)) : null;
      const holds = cell?.signal?.startsWith(signal);
      if (!holds && !(cell && entry.page === location.pathname)) continue;
      const isNew = entry.decision && !cell.kept.some((own) => own.decision === entry.decision);
      if (isNew) store({ names: cell.names, signal: holds ? cell.signal : signal, decision: entry.decision, known: [null] });
      attempt(() => localStorage.removeItem(name));
    }
  }

  // As same_signal in core/decisions.py. A mark ends with its standard error and 16 means, as 16-bit floats.
  function isSame(...marks) {
    const half = (bits) => (bits >> 15 ? -1 : 1) * (bits & 0x7c00 ? 1024 + (bits & 1023) : 2 * (bits & 1023)) * 2 ** (((bits >> 10) & 31) - 25);
    const [a, b] = marks.map((mark) => (mark.slice(21).match(/.{4}/g) ?? []).map((digits) => half(parseInt(digits, 16))));
    const distance = Math.hypot(...a.slice(1).map((value, k) => value - b[k + 1])) / 4;
    return a.length === 17 && b.length === 17 && distance <= Math.min(a[0], b[0]) / 2;
  }

  // Lists this reviewer's entries, oldest first. One on a signal that has changed by little is the cell's.
  function ownEntries() {
    const own = entries(PREFIX).filter(([, [run, name]]) => run === recording && reviewer !== null && name === reviewer.toLowerCase());
    aliases = new Map();
    return own.sort((a, b) => (a[2].time ?? 0) - (b[2].time ?? 0)).map(([name, parts, entry]) => {
      const cell = cellOf.get(key(...parts.slice(2, 5)));
      if (!cell?.signal || !isSame(parts[5], cell.signal)) return [name, parts, entry];
      aliases.set(keyOf(cell), [...(aliases.get(keyOf(cell)) ?? []), name]);
      return [keyOf(cell), parts, entry];
    });
  }

  const forget = (name) => attempt(() => [name, ...(aliases.get(name) ?? [])].forEach((own) => localStorage.removeItem(own)));

  // Another tab may show an older report. So only what was saved is forgotten, and never at that tab's word.
  function read(mayForget = true) {
    adopt();
    const own = ownEntries();
    const stored = new Map(own.map(([name, , entry]) => [name, entry]));
    function restore(item, applied) {
      const entry = stored.size ? stored.get(keyOf(item)) : undefined;
      if (entry) stored.delete(keyOf(item));
      const isDone = entry?.decision === applied && entry.known.indexOf(applied) > 0;
      if (isDone && mayForget) forget(keyOf(item));
      // A decision from another file of this reviewer, which was taken in since, outranks the browser.
      const holds = !isDone && entry?.known.includes(applied);
      return Object.assign(item, { applied, known: [applied], decision: applied, blind: item.votes?.find(isMine)?.blind }, holds && entry);
    }
    for (const cell of cells) {
      const [k, last] = [cell.votes.findIndex(isMine), cell.votes.find(isMine)?.decision ?? null];
      const isReopened = reviewer === "" && k >= 0 && cell.votes.slice(k).some(({ decision }) => decision !== last);
      const applied = isReopened ? null : last; // such a pair is to be settled anew
      settle(cell.signal ? restore(cell, applied) : Object.assign(cell, { applied, decision: null, known: [] }));
    }
    const itemOf = ({ site, channel, onset, signal }) => ({ names: [site, channel, onset], signal: signal || null });
    const settles = (one) => reviewer && !one.reviewer && ofPair.get(key(one.site, one.channel)).some((own) => own.reviewer);
    stale = kept.filter((one) => one.state === "stale" && mayWithdraw(one) && !settles(one) && (!blind || isMine(one))).map((one) => restore({ ...itemOf(one), mine: isMine(one) }, one.decision));
    exclusions = new Map();
    for (const one of kept.filter(({ decision }) => decision === "exclude").sort((a, b) => mayWithdraw(a) - mayWithdraw(b))) {
      // A colleague's exclusion does not stand for one's own, which must outlast it.
      const isPending = stored.get(keyOf(itemOf(one)))?.decision === "exclude" && !ofPair.get(key(one.site, one.channel)).some((own) => isMine(own) && own.onset === one.onset);
      if (isPending) stored.delete(keyOf(itemOf(one)));
      const item = exclusions.get(key(one.site, one.channel, one.onset)) ?? { ...restore(itemOf(one), "exclude"), mine: isPending };
      Object.assign(item, mayWithdraw(one) ? { locked: false } : { locked: true, colleague: one.reviewer });
      exclusions.set(key(...item.names), Object.assign(item, { mine: item.mine || isMine(one) }));
    }
    // The other entries are exclusions that are new, or decisions on a signal that has changed since.
    for (const [name, [, , site, channel, onset, signal], entry] of own.filter(([name]) => stored.has(name))) {
      const [names, isSaved] = [[site, channel, onset], entry.known.includes(entry.decision)];
      const isApplied = isSaved && ofPair.get(key(site, channel))?.some((one) => isMine(one) && one.decision === entry.decision);
      // A withdrawal stays for as long as a saved file may bring its decision in.
      const isNeeded = entry.decision ? entry.decision !== "confirmed" && !isApplied : !(entry.known[0] && isSaved);
      if (signal === id && (entry.decision || isNeeded)) exclusions.set(key(...names), restore({ names, signal: null }, null));
      else if (signal !== id && entry.page !== location.pathname && !(id && entry.id === id)) continue;
      else if (!isNeeded) mayForget && forget(name);
      else stale.push({ names, signal, mine: true, applied: null, ...entry });
    }
    markStale();
  }

  function markStale() {
    for (const cell of cells) cell.stale = null;
    for (const item of stale) {
      item.cell = cellOf.get(key(...item.names));
      if (item.cell && isOpen(item)) item.cell.stale = item.decision;
    }
  }

  const isOpen = (item) => ["accept", "reject"].includes(item.decision) && !item.cell?.decision;

  function store(item) {
    const entry = JSON.stringify({ decision: item.decision, known: item.known, blind: item.blind, page: location.pathname, id, time: Date.now() });
    const isNew = item.known.some((decision) => decision !== item.decision);
    if (isNew) attempt(() => localStorage.setItem(keyOf(item), entry));
    else forget(keyOf(item));
  }

  // Makes several changes as one step, and gives the step that takes them back.
  function change(steps) {
    const back = steps.map(([item]) => [item, item.decision, Boolean(item.blind)]);
    for (const [item, decision, isBlind = blind] of steps) {
      Object.assign(item, { decision, blind: isBlind });
      store(item);
      if (item.votes) settle(item);
    }
    unsaved = true;
    if (stale.length) markStale();
    changed(steps.length === 1 && steps[0][0].votes ? steps[0][0] : null);
    return back;
  }

  function step(steps) {
    const needed = steps.filter(([item, decision]) => item.decision !== decision);
    if (needed.length) history.push(change(needed));
    return needed.length;
  }

  // As the package writes its tables: what a spreadsheet would run comes after an apostrophe.
  function asCell(value) {
    const text = `${value ?? ""}`;
    const guarded = /^'*(?:[=+@-]|n\/a$)/.test(text) ? `'${text}` : text;
    return /["\t\r\n]/.test(guarded) ? `"${guarded.replaceAll('"', '""')}"` : guarded;
  }

  function rowOf({ names: [site, channel, onset], signal, decision, applied, blind: wasBlind }) {
    const word = decision === "confirmed" ? applied : (decision ?? "clear");
    return [recording, site, channel, word, signal, reviewer, onset, id, wasBlind || null, decision === "confirmed" || null];
  }

  // A tab that is still open with the decisions of an earlier run would bring those back.
  const [OPENED, state] = [`mne-carla-opened:${key(recording, id)}`, `${[...key(kept)].reduce((sum, sign) => (Math.imul(sum, 31) + sign.charCodeAt(0)) | 0, 0)}`];
  attempt(() => localStorage.setItem(OPENED, state));

  read();
  window.addEventListener("storage", (event) => {
    if (!works || !event.key?.startsWith(PREFIX)) return; // another tab has decided
    history.length = 0;
    read(false);
    changed(null);
  });
  window.addEventListener("beforeunload", (event) => unsaved && !works && event.preventDefault());

  return {
    works: () => works,
    isOutdated: () => (attempt(() => localStorage.getItem(OPENED)) ?? state) !== state,
    stale: () => stale.filter(isOpen),
    exclusions: () => [...exclusions.values()].filter((item) => item.decision || item.applied),
    nFresh: () => [...cells, ...stale, ...exclusions.values()].filter((item) => item.decision !== item.applied).length,
    isExcluded: (names) => Boolean(exclusions.get(key(...names))?.decision),

    be(name, isBlind) {
      [reviewer, blind, history.length] = [name, isBlind, 0];
      read();
    },

    // Withdrawing a decision dismisses the cell's stale ones too. It tells whether anything changed.
    decide: (cell, decision) => step([[cell, decision], ...(decision ? [] : stale.filter((item) => item.cell === cell).map((item) => [item, null]))]),

    // A pair that has no signal now keeps its decision, for when that signal returns. A cell takes this
    // reviewer's own, or else one on which the others agree. That is no blind decision.
    confirm(items) {
      const ofCell = new Map();
      for (const item of items.filter(({ cell }) => cell?.signal)) ofCell.set(item.cell, [...(ofCell.get(item.cell) ?? []), item]);
      const chosen = [...ofCell].flatMap(([cell, all]) => {
        const own = all.filter((item) => item.mine);
        const words = new Set((own.length ? own : all).map((item) => item.decision));
        if (reviewer === "") for (const vote of cell.votes) words.add(vote.decision);
        return words.size === 1 ? [[cell, ...words, false]] : [];
      });
      return step([...chosen, ...items.filter(({ cell }) => !cell?.signal).map((item) => [item, item.applied ? "confirmed" : null])]);
    },
    dismiss: (items) => step(items.map((item) => [item, null])),

    // Excludes a [site, channel, onset], or withdraws that. It gives a colleague whose exclusion stays.
    toggle(names) {
      const item = exclusions.get(key(...names)) ?? { names, signal: null, applied: null, decision: null, known: [null] };
      exclusions.set(key(...names), item);
      if (!item.locked) step([[item, item.decision ? null : "exclude"]]);
      return item.colleague;
    },

    // Takes the last step back, and gives its first item.
    undo() {
      const steps = history.pop();
      if (steps) change(steps);
      return steps?.[0][0];
    },

    // Gives the file's name, which tells who saved it and when, and the number of its rows.
    save() {
      const isChanged = (item) => item.known.some((decision) => decision !== item.decision);
      const items = [
        ...stale.filter((item) => isChanged(item) || !item.applied).filter((item) => item.decision || item.known.some(Boolean)),
        ...cells.filter((cell) => cell.decision || cell.known.some(Boolean)),
        ...[...exclusions.values()].filter((item) => isChanged(item) || item.mine),
      ];
      for (const item of items.filter(({ known, decision }) => !known.includes(decision))) {
        item.known = [...item.known, item.decision];
        store(item);
      }
      const lines = [HEADER, ...items.map(rowOf)].map((row) => `${row.map(asCell).join("\t")}\n`);
      lastSave = Math.max(Date.now(), lastSave + 1000);
      const time = new Date(lastSave - 60000 * new Date().getTimezoneOffset()).toISOString().replace(/\D/g, "");
      const who = reviewer.replace(/[^\p{L}\d]+/gu, "") || "settled";
      const name = `${recording ? `${recording}_` : ""}decisions_${who}_${time.slice(0, 8)}-${time.slice(8, 14)}.tsv`;
      // With a byte-order mark, a spreadsheet takes the file for UTF-8.
      const mark = lines.some((text) => /[^\x00-\x7f]/.test(text)) ? "\ufeff" : "";
      download(new Blob([mark, ...lines], { type: "text/tab-separated-values" }), name);
      unsaved = false;
      return [name, items.length];
    },
  };
})
