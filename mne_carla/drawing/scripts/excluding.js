// The buttons that exclude trials and channels, and the lists of exclusions and stale decisions.
// `guarded` makes an action ask for the reviewer's name first. It gives the function that updates all.
(function (part, data, decisions, guarded, say) {
  const updates = [];
  const make = (tag, properties) => Object.assign(document.createElement(tag), properties);
  const button = (textContent, action) => make("button", { textContent, onclick: (event) => event.detail < 2 && guarded(action) });

  function describe([site, channel, onset]) {
    const trial = onset === null ? "" : `the trial at ${onset} s`;
    return [channel, trial].filter(Boolean).join(" in ") + (site ? ` of ${site}` : " at all sites");
  }

  function toggle(names) {
    const owner = decisions.toggle(names);
    const done = decisions.isExcluded(names) ? "Excluded" : "Brought back";
    say(owner ? `${owner} has excluded that. Tick Settle to bring it back.` : `${done} ${describe(names)}. Save to have it take effect.`);
  }

  // Makes a button follow the exclusion that `names` gives at the time.
  function bind(element, names, label) {
    element.onclick = (event) => event.detail < 2 && guarded(() => toggle(names()));
    return () => {
      element.textContent = `Exclude ${label()}`;
      element.setAttribute("aria-pressed", decisions.isExcluded(names()));
    };
  }

  function atSite(controls) {
    const { site, onsets, channels, first } = JSON.parse(controls.querySelector("script").textContent);
    const figure = controls.previousElementSibling;
    const menus = [onsets.map((onset, k) => `${k + 1}, at ${onset} s`), channels].map((texts, k) => {
      const menu = make("select", { ariaLabel: ["Trial", "Channel"][k], onchange: () => update(true) });
      menu.append(...texts.map((text) => new Option(text)));
      return Object.assign(menu, { selectedIndex: first[k] });
    });
    const [trial, channel] = [() => menus[0].selectedIndex, () => channels[menus[1].selectedIndex]];
    const choices = [
      [() => [site, "", onsets[trial()]], () => `trial ${trial() + 1}`],
      [() => [site, channel(), onsets[trial()]], () => `${channel()} in trial ${trial() + 1}`],
      [() => [site, channel(), null], () => `${channel()} at this site`],
      [() => ["", channel(), null], () => `${channel()} at all sites`],
    ];
    const buttons = choices.map(() => make("button"));
    const labels = choices.map((choice, k) => bind(buttons[k], ...choice));
    controls.append("Trial", menus[0], "Channel", menus[1], ...buttons);

    function update(redraw) {
      labels.forEach((label) => label());
      const [x, y] = [menus[1].selectedIndex, trial()];
      const struck = decisions.exclusions().filter(({ decision, names }) => decision && ["", site].includes(names[0]));
      const places = struck.flatMap(({ names: [, name, onset] }) => {
        const [column, row] = [channels.indexOf(name), onsets.indexOf(onset)];
        if ((name && column < 0) || (onset !== null && row < 0)) return [];
        if (name && onset !== null) return [[[column - 0.5, row], [column + 0.5, row]]];
        return name ? [[[column, -0.5], [column, onsets.length - 0.5]]] : [[[-0.5, row], [channels.length - 0.5, row]]];
      });
      const frame = [[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]].map(([a, b]) => [x + a / 2, y + b / 2]);
      const overlay = [{ kind: "strokes", places, colour: "#000", width: 2 }, { kind: "strokes", places: [frame], colour: "#0072B2", width: 2 }];
      if (JSON.stringify(overlay) === JSON.stringify(figure.overlay)) return;
      figure.overlay = overlay;
      if (redraw) figure.dispatchEvent(new Event("carla-redraw"));
    }

    figure.addEventListener("carla-pick", ({ detail: [x, y] }) => {
      if (!(x in channels && y in onsets)) return;
      [menus[0].selectedIndex, menus[1].selectedIndex] = [y, x];
      update(true);
    });
    update(false);
    updates.push(() => update(figure.querySelector("canvas").width > 0 && figure.querySelector("canvas").height > 0));
  }

  function lists() {
    const [stale, excluded] = [decisions.stale(), decisions.exclusions()];
    const gone = stale.filter((item) => !item.cell?.signal);
    Object.assign(part("stale"), { hidden: !stale.length }).replaceChildren(
      make("b", { textContent: `Stale decisions: ${stale.length}.` }),
      button("Confirm all", () => say(`Confirmed ${decisions.confirm(stale)}.${decisions.stale().length ? " On the rest, the reviewers differed: decide those again." : ""}`)),
      button("Dismiss all", () => say(`Dismissed ${decisions.dismiss(stale)}.`)),
      gone.length ? "These have no signal now:" : "",
      ...gone.map((item) => {
        const line = make("span", { textContent: `${item.names[0]} → ${item.names[1]} (${item.decision}) ` });
        line.append(button("Confirm", () => decisions.confirm([item])), " ", button("Dismiss", () => decisions.dismiss([item])));
        return line;
      }),
    );
    Object.assign(part("excluded"), { hidden: !excluded.length }).replaceChildren(
      make("b", { textContent: "Excluded (click to bring back):" }),
      ...excluded.map(({ names, decision }) => Object.assign(button(describe(names), () => toggle(names)), { ariaPressed: `${Boolean(decision)}` })),
    );
  }

  // Only a batch run can be made again without them.
  window.addEventListener("DOMContentLoaded", () => {
    for (const controls of data.recording ? document.querySelectorAll(".carla-trials, .carla-suspects") : []) {
      controls.hidden = false;
      if (controls.matches(".carla-trials")) atSite(controls);
      for (const own of controls.querySelectorAll("[data-channel]")) {
        updates.push(bind(own, () => ["", own.dataset.channel, null], () => own.dataset.channel));
        updates.at(-1)();
      }
    }
  });
  return () => [lists, ...updates].forEach((update) => update());
})
