(() => {
  const root = document.currentScript.previousElementSibling;
  const inForce = JSON.parse(root.dataset.state);
  const dropLists = { trials: "drop", channels: "bad", ica: "exclude" };
  const same = (a, b) => String(a).toLowerCase() === String(b).toLowerCase();

  // The lists in force, with each changed tick moved into one of them and out of the other.
  function settingsFor(kind) {
    const boxes = [...root.querySelectorAll(`input[data-kind=${kind}]`)];
    const changed = boxes.filter((box) => box.checked !== box.defaultChecked);
    if (!changed.length) return [];
    const keys = changed.map((box) => JSON.parse(box.dataset.key));
    return [[dropLists[kind], false], ["keep", true]].map(([list, ticked]) => [
      `clean.${kind}.${list}`,
      [
        ...inForce[kind][list].filter((key) => !keys.some((other) => same(key, other))),
        ...keys.filter((_, index) => changed[index].checked === ticked),
      ],
    ]);
  }

  root.addEventListener("change", () => {
    const data = [...settingsFor("trials"), ...settingsFor("channels")];
    const components = settingsFor("ica");
    const hasChoice = inForce.ica.exclude.length + inForce.ica.keep.length > 0;
    let settings = data;
    if (data.length && hasChoice) {
      settings = [...data, ["clean.ica.exclude", []], ["clean.ica.keep", []]];
    } else if (!data.length && components.length) {
      settings = [...components, ["clean.ica.decomposition", inForce.decomposition]];
    }
    const pairs = settings.map(([name, value]) => [name, JSON.stringify(value)]);
    const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;
    root.querySelector(".toml").textContent = pairs.map(([name, value], index) => {
      const [table, key] = name.split(/\.(?=\w+$)/);
      return `${pairs[index - 1]?.[0].startsWith(table) ? "" : `[${table}]\n`}${key} = ${value}`;
    }).join("\n");
    root.querySelector(".flags").textContent = pairs.map((pair) => `--set ${quoted(pair.join("="))}`).join(" ");
    root.querySelector(".later").hidden = !(data.length && (components.length || hasChoice));
    root.querySelector(".rerun").hidden = !settings.length;
  });
})();
