// Where the response went: regions light up at their onsets, and the paths to them appear.

const UNREACHED = [203, 212, 226];

function drawOnsets(viewer, pen, ratio, condition, frame) {
  const { data, raster, part } = viewer;
  const { rois, colours, range, note, conditions } = data.propagation;
  const responses = conditions[condition] ?? [];
  const begun = responses.filter((response) => response.onset <= data.times[frame]);

  viewer.owners ??= rois.reduce((owners, { vertices }, roi) => {
    for (const vertex of vertices) owners[vertex] = roi;
    return owners;
  }, new Int16Array(viewer.values.length).fill(-1));
  const tints = rois.map(({ name }) => begun.find((response) => response.roi === name)?.colour ?? UNREACHED);
  raster.paint(viewer.values, Infinity, Infinity, colours, data.shades.map((shade) => 153 + 0.4 * shade));
  pen.putImageData(raster.tint(viewer.owners, tints), 0, 0);
  viewer.drawMarks(pen, ratio);

  const inView = responses.filter(({ vertex }) => vertex !== null && viewer.isDrawn(vertex));
  const anchors = inView.map(({ vertex }) => raster.place(vertex));
  const places = new Map(spread(anchors, 60 * ratio).map((place, i) => [inView[i].name, place]));
  const shown = inView.filter((response) => begun.includes(response));
  const radius = ({ sizes }) => ratio * (10 + 7 * sizes[frame]);
  const labels = [];
  for (const response of shown.filter(({ follows }) => places.has(follows))) {
    const [from, to] = [places.get(response.follows), places.get(response.name)];
    const dashed = response.evidence === "order";
    labels.push([response.delay, drawArrow(pen, from, to, 2.5 * ratio, "#1a1a1a", radius(response), dashed), "italic"]);
  }
  Object.assign(pen, { textAlign: "center", textBaseline: "middle", lineJoin: "round" });
  for (const response of shown) {
    const [[x, y], r] = [places.get(response.name), radius(response)];
    const [tie, mark] = [new Path2D(), new Path2D()];
    tie.moveTo(...raster.place(response.vertex));
    tie.lineTo(x, y);
    if (response.roi) mark.arc(x, y, r, 0, 2 * Math.PI);
    else for (const [dx, dy] of [[0, -1], [1, 0], [0, 1], [-1, 0]]) mark.lineTo(x + 1.25 * r * dx, y + 1.25 * r * dy);
    mark.closePath();
    Object.assign(pen, { strokeStyle: "#1a1a1a", lineWidth: 1.2 * ratio, fillStyle: rgb(response.colour) });
    pen.setLineDash(raster.isHidden(response.vertex, 15 * UNITS_PER_MM) ? [3 * ratio, 3 * ratio] : []);
    pen.stroke(tie);
    pen.fill(mark);
    pen.stroke(mark);
    pen.setLineDash([]);
    labels.push([response.letter, [x, y], "bold"], [response.time, [x, y + 31 * ratio], "bold"]);
  }
  const { target } = data;
  if (target !== null && viewer.isDrawn(target) && !raster.isHidden(target, 15 * UNITS_PER_MM)) {
    const ring = new Path2D(); // a mark may hide the cross
    ring.arc(...raster.place(target), 21 * ratio, 0, 2 * Math.PI);
    Object.assign(pen, { strokeStyle: "#00d5ff", lineWidth: 2.5 * ratio }).stroke(ring);
  }
  for (const [text, place, style] of labels) {
    Object.assign(pen, { font: `${style} ${12 * ratio}px sans-serif`, strokeStyle: "#fff", lineWidth: 3.5 * ratio, fillStyle: "#1a1a1a" });
    pen.strokeText(text, ...place);
    pen.fillText(text, ...place);
  }

  const entries = responses.map(({ letter, name, time }) => `${letter}\u00a0${name} (${time})`);
  if (!entries.length) entries.push(conditions[condition] ? "No response was found." : "This condition has too few trials.");
  showKey(part("key"), entries);
  const scale = document.createElement("span");
  showScale(scale, "Onset (ms)", ...range, colours);
  part("link-scale").replaceChildren(scale, note);
  part("key").hidden = part("link-scale").hidden = false;
}
