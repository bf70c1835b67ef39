// What every page needs: links that reach into folded parts, figures to take away, and printing.
(function () {
  if (window.carlaPage) return; // a report may have several of our sections
  window.carlaPage = true;

  function arrive(hash) {
    const target = hash.length > 1 && document.getElementById(hash.slice(1));
    if (!target) return;
    let wasFolded = false;
    for (let part = target.querySelector(":scope > .accordion-collapse") ?? target; part; part = part.parentElement) {
      if (part.matches("details:not([open])")) wasFolded = part.open = true;
      if (!part.matches(".accordion-collapse:not(.show)")) continue;
      wasFolded = true;
      part.classList.add("show");
      const button = part.previousElementSibling.querySelector("button");
      button.classList.remove("collapsed");
      button.setAttribute("aria-expanded", "true");
    }
    if (wasFolded) target.scrollIntoView({ behavior: "instant" });
    // The keys then go to the matrix, and not to the link that was followed.
    const explorer = target.querySelectorAll(".accordion-item").length ? null : target.querySelector(".carla-explorer");
    if (explorer) setTimeout(() => explorer.dispatchEvent(new Event("carla-arrive")));
  }

  // A section's own title is a link too, and a click on it folds the section.
  const follow = ({ target }) => target.closest?.("a[href^='#']:not(.accordion-header a)")?.hash;
  document.addEventListener("click", (event) => follow(event) && arrive(follow(event)), true);
  window.addEventListener("hashchange", () => arrive(location.hash));
  window.addEventListener("load", () => arrive(location.hash));

  // MNE's page hides all sections at the key T, even if that is typed into a field.
  document.addEventListener("keydown", (event) => event.target.closest?.("input[type=text], select") && event.stopPropagation());

  // A control that was clicked lets go of the keys, or Space would click it again.
  let byPointer = false;
  for (const type of ["pointerdown", "keydown"]) document.addEventListener(type, () => (byPointer = type === "pointerdown"), true);
  document.addEventListener("change", ({ target }) => byPointer && target.matches("select, [type=checkbox]") && target.blur());
  document.addEventListener("click", ({ target }) => byPointer && target.closest?.("button")?.blur());

  document.addEventListener("click", ({ target }) => {
    const picture = target.matches?.("button.carla-save") && target.closest("figure").querySelector("img");
    if (!picture) return;
    const name = `${picture.alt.replace(/[^\p{L}\d]+/gu, "_").slice(0, 40)}.${picture.src.includes("image/svg") ? "svg" : "png"}`;
    Object.assign(document.createElement("a"), { href: picture.src, download: name }).click();
  });

  let opened = [];
  window.addEventListener("beforeprint", () => {
    opened = [...opened, ...document.querySelectorAll("details:not([open])")];
    opened.forEach((part) => (part.open = true));
  });
  window.addEventListener("afterprint", () => opened.splice(0).forEach((part) => (part.open = false)));
})
