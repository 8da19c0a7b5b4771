// The controls, and the network over the cortex. Users' text reaches the page only as text nodes.

const UNITS_PER_MM = 100;
const QUARTER = Math.PI / 2;
// Azimuth (0 is from behind), elevation, and the one hemisphere to draw.
const VIEWS = {
  dorsal: [0, QUARTER], ventral: [Math.PI, -QUARTER],
  left: [-QUARTER, 0], right: [QUARTER, 0],
  "left-medial": [QUARTER, 0, "L"], "right-medial": [-QUARTER, 0, "R"],
};

async function unpack(text, Kind) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Kind(await new Response(stream).arrayBuffer());
}

const rgb = (colour) => `rgb(${colour})`;
const rounded = (value) => String(Number(value.toPrecision(3))).replace("-", "−");

function showScale(element, label, low, high, colours) {
  const ramp = document.createElement("span");
  ramp.className = "ramp";
  ramp.style.background = `linear-gradient(to right, ${colours.filter((_, i) => i % 9 === 1).map(rgb)})`;
  element.replaceChildren(`${label}: ${rounded(low)}`, ramp, rounded(high));
}

function showKey(element, entries) {
  element.replaceChildren(...entries.map((textContent) => Object.assign(document.createElement("span"), { textContent })));
}

function fitted(canvas) {
  const ratio = Math.min(Math.max(devicePixelRatio, 1.25), 2);
  canvas.width = Math.max(1, Math.round(ratio * canvas.clientWidth));
  canvas.height = Math.max(1, Math.round(ratio * canvas.clientHeight));
  return [canvas.getContext("2d"), ratio];
}

// Returns a place beside the arrow's middle, for a label.
function drawArrow(pen, from, to, width, colour, gap, dashed) {
  const [dx, dy] = [to[0] - from[0], to[1] - from[1]];
  const bend = Math.min(0.7, Math.max(0.16, (3 * gap) / Math.hypot(dx, dy)));
  const via = [from[0] + dx / 2 - bend * dy, from[1] + dy / 2 + bend * dx];
  const angle = Math.atan2(to[1] - via[1], to[0] - via[0]);
  const back = (along, aside) => [
    to[0] - along * Math.cos(angle) - aside * Math.sin(angle),
    to[1] - along * Math.sin(angle) + aside * Math.cos(angle),
  ];
  const head = 0.7 * gap + width;
  const shaft = new Path2D(), tip = new Path2D();
  shaft.moveTo(...from);
  shaft.quadraticCurveTo(...via, ...back(gap + 0.8 * head, 0));
  for (const corner of [back(gap, 0), back(gap + head, 0.55 * head), back(gap + head, -0.55 * head)]) {
    tip.lineTo(...corner);
  }
  tip.closePath();
  for (const [style, extra] of [["#fff", 2.5], [colour, 0]]) {
    pen.strokeStyle = pen.fillStyle = style;
    pen.lineWidth = width + extra;
    pen.setLineDash(dashed && !extra ? [gap / 2, gap / 3] : []);
    pen.stroke(shaft);
    pen.setLineDash([]);
    pen.lineWidth = extra + 0.1;
    pen.stroke(tip);
    pen.fill(tip);
  }
  const aside = bend / 2 + (6 * width) / Math.hypot(dx, dy);
  return [from[0] + dx / 2 - aside * dy, from[1] + dy / 2 + aside * dx];
}

// Push points apart, so that the arrows between close ROIs stay visible.
function spread(points, apart) {
  const places = points.map(([x, y], i) => [x + Math.cos(2.4 * i) / 10, y + Math.sin(2.4 * i) / 10]);
  for (let round = 0; round < 30; round++) {
    for (const p of places) {
      for (const q of places) {
        const distance = Math.hypot(p[0] - q[0], p[1] - q[1]);
        if (p === q || distance >= apart) continue;
        for (const k of [0, 1]) p[k] += (0.3 * (p[k] - q[k]) * (apart - distance)) / distance;
      }
    }
  }
  return places;
}

class Viewer {
  constructor(root, data, mesh, order, steps) {
    Object.assign(this, { root, data, order, steps, zoom: 1, playing: null, queued: false });
    this.raster = new Raster(mesh, data.light);
    this.values = new Uint8Array(order.length);
    this.part = (name) => root.querySelector(`.${name}`);
    this.reach = mesh.points.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
    this.setUpControls();
    this.setUpTurning();
    this.look("dorsal");
    new ResizeObserver(() => this.request(true)).observe(root);
  }

  setUpControls() {
    const { data, part } = this;
    part("condition").append(...data.conditions.map((name) => new Option(name)));
    part("condition").parentElement.hidden = data.conditions.length < 2;
    part("layer").append(...Object.entries(data.layers).map(([layer, name]) => new Option(name, layer)));
    part("layer").parentElement.hidden = part("layer").length < 2;
    Object.assign(part("time"), { max: data.times.length - 1, value: data.start });
    part("threshold").value = Math.round(100 * data.threshold);
    this.root.addEventListener("input", () => this.request());
    part("views").addEventListener("click", ({ target }) => target.dataset.view && this.look(target.dataset.view));
    part("play").addEventListener("click", () => {
      const advance = () => {
        part("time").value = (part("time").valueAsNumber + 1) % data.times.length;
        this.request();
      };
      this.playing = this.playing ? clearInterval(this.playing) : setInterval(advance, 140);
      part("play").textContent = this.playing ? "Pause" : "Play";
    });
  }

  setUpTurning() {
    const canvas = this.part("brain");
    let last = null;
    canvas.addEventListener("pointerdown", (event) => {
      last = event;
      if (event.isTrusted) canvas.setPointerCapture(event.pointerId);
    });
    canvas.addEventListener("pointermove", (event) => {
      if (!last) return;
      this.turn((event.clientX - last.clientX) / 130, (event.clientY - last.clientY) / 130);
      last = event;
    });
    for (const end of ["pointerup", "pointercancel"]) canvas.addEventListener(end, () => (last = null));
    canvas.addEventListener("keydown", (event) => {
      const turn = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
      const zoom = { "+": 1.2, "=": 1.2, "-": 1 / 1.2 }[event.key];
      if ((!turn && !zoom) || event.ctrlKey || event.metaKey) return;
      event.preventDefault();
      this.zoom = Math.min(4, Math.max(0.5, this.zoom * (zoom ?? 1)));
      this.turn(...(turn ?? [0, 0]).map((step) => 0.15 * step));
    });
  }

  look(view) {
    [this.azimuth, this.elevation, this.side] = VIEWS[view];
    this.zoom = 1;
    this.request(true);
  }

  turn(right, down) {
    this.azimuth -= right;
    this.elevation = Math.min(QUARTER, Math.max(-QUARTER, this.elevation + down));
    this.request(true);
  }

  request(turned = false) {
    this.turned ||= turned;
    if (this.queued) return;
    this.queued = true;
    requestAnimationFrame(() => {
      this.queued = false;
      this.draw();
    });
  }

  get basis() {
    const [sa, ca] = [Math.sin(this.azimuth), Math.cos(this.azimuth)];
    const [se, ce] = [Math.sin(this.elevation), Math.cos(this.elevation)];
    return [[ca, sa, 0], [-sa * se, ca * se, ce], [sa * ce, -ca * ce, se]];
  }

  isDrawn(vertex) {
    return !this.side || (this.side === "L") === vertex < this.data.nLeft;
  }

  draw() {
    const { data, part, raster, order } = this;
    const [pen, ratio] = fitted(part("brain"));
    const { width, height } = pen.canvas;
    if (this.turned) {
      const scale = (0.47 * this.zoom * Math.min(width, height)) / this.reach;
      const [first, last] = [this.side === "R" ? data.nLeft : 0, this.side === "L" ? data.nLeft : order.length];
      raster.project(width, height, this.basis, scale, first, last);
      this.turned = false;
    }
    const [condition, frame] = [part("condition").selectedIndex, part("time").valueAsNumber];
    const isMap = part("layer").value !== "onsets";
    part("map-controls").hidden = part("map-help").hidden = !isMap;
    if (isMap) {
      this.drawMap(pen, condition, frame);
      this.drawMarks(pen, ratio);
      this.drawNetwork(pen, ratio, condition, frame);
    } else {
      drawOnsets(this, pen, ratio, condition, frame);
    }
    this.drawTrace(condition, frame);
    part("now").textContent = `${rounded(data.times[frame])} ms ${data.peaks[frame]}`.trim();
    part("time").setAttribute("aria-valuetext", part("now").textContent);
  }

  drawMap(pen, condition, frame) {
    const { data, part, raster, order, steps, values } = this;
    const offset = (condition * data.times.length + frame) * order.length;
    for (let i = 0, level = 0; i < order.length; i++) values[order[i]] = level += steps[offset + i];

    const threshold = part("threshold").valueAsNumber / 100;
    const maximum = data.maxima[condition][frame];
    const top = part("fixed").checked ? Math.max(...data.maxima.flat()) : maximum;
    const high = data.levels * (maximum ? top / maximum : 1);
    pen.putImageData(raster.paint(values, threshold * high, high, data.activity, data.shades), 0, 0);
    showScale(part("map-scale"), data.label, threshold * top, top, data.activity);
    part("percent").textContent = `${part("threshold").value}%`;
  }

  drawMarks(pen, ratio) {
    const { width, height } = pen.canvas;
    const [[across], [up], [near]] = this.basis; // where the person's right points
    const radius = 0.47 * Math.min(width, height);
    Object.assign(pen, { font: `bold ${18 * ratio}px sans-serif`, textAlign: "center", textBaseline: "middle" });
    pen.fillStyle = "#1a1a1a";
    if (this.side || Math.abs(near) > 0.8) {
      pen.fillText(this.side ?? (near > 0 ? "R" : "L"), width / 2 - 0.95 * radius, 0.12 * height);
    } else {
      const length = Math.hypot(across, up) / Math.min(1.12 * radius, width / 2 - 10 * ratio);
      for (const [mark, sign] of [["L", -1], ["R", 1]]) {
        pen.fillText(mark, width / 2 + (sign * across) / length, height / 2 - (0.9 * sign * up) / length);
      }
    }
    const { target } = this.data;
    if (target !== null && this.isDrawn(target) && !this.raster.isHidden(target, 15 * UNITS_PER_MM)) {
      Object.assign(pen, { strokeStyle: "#1a1a1a", lineWidth: 2 * ratio, fillStyle: "#00d5ff" });
      pen.strokeText("+", ...this.raster.place(target));
      pen.fillText("+", ...this.raster.place(target));
    }
  }

  drawNetwork(pen, ratio, condition, frame) {
    const { network } = this.data;
    const [key, scale] = [this.part("key"), this.part("link-scale")];
    key.hidden = scale.hidden = this.part("layer").value !== "network";
    if (key.hidden) return;
    const moment = network.frames[condition][frame];
    const links = (moment?.links ?? []).filter((link) => link.slice(0, 2).every((n) => this.isDrawn(network.vertices[n])));
    const all = network.names.map((_, node) => node).filter((node) => this.isDrawn(network.vertices[node]));
    const nodes = network.names.length <= 12 ? all : all.filter((n) => links.some(([i, j]) => i === n || j === n));
    const anchors = nodes.map((node) => this.raster.place(network.vertices[node]));
    const places = new Map(spread(anchors, 56 * ratio).map((place, i) => [nodes[i], place]));
    const radius = (node) => ratio * Math.sqrt(70 + 130 * (moment?.flow[node] ?? 0));
    for (const [source, target, strength, maybeCopy, kind] of [...links].reverse()) {
      const share = { ongoing: 0, suppressed: 0.6 }[kind] ?? strength / network.top;
      const colour = network.kinds[kind] ?? rgb(network.colours[Math.round(share * (network.colours.length - 1))]);
      drawArrow(pen, places.get(source), places.get(target), ratio * (2 + 5 * share), colour, radius(target), maybeCopy);
    }
    Object.assign(pen, { font: `${12 * ratio}px sans-serif`, strokeStyle: "#1a1a1a", lineWidth: ratio });
    nodes.forEach((node, i) => {
      const [tie, disc, place] = [new Path2D(), new Path2D(), places.get(node)];
      tie.moveTo(...anchors[i]);
      tie.lineTo(...place);
      disc.arc(...place, radius(node), 0, 2 * Math.PI);
      const hidden = this.raster.isHidden(network.vertices[node], 15 * UNITS_PER_MM);
      pen.setLineDash(hidden ? [3 * ratio, 3 * ratio] : []);
      pen.stroke(tie);
      pen.fillStyle = "#fff";
      pen.fill(disc);
      pen.stroke(disc);
      pen.fillStyle = "#1a1a1a";
      pen.fillText(node + 1, ...place);
    });
    const entries = nodes.map((node) => `${node + 1}\u00a0${network.names[node]}`);
    showKey(key, entries);
    if (links.length) {
      const copies = links.some((link) => link[3]) ? " A dashed arrow may be a leaked copy of another one." : "";
      const notes = { suppressed: "Light blue: suppressed by the pulse. ", ongoing: "Grey: ongoing, with no change shown. " };
      const kinds = Object.keys(notes).filter((kind) => links.some((link) => link[4] === kind)).map((kind) => notes[kind]).join("");
      scale.replaceChildren(document.createElement("span"), `${kinds}Node size: ${network.size}. Dashed nodes are out of view.${copies}`);
      if (network.top) showScale(scale.firstChild, `Arrows (${network.arrows}), ${network.label}`, 0, network.top, network.colours);
    } else {
      scale.textContent = moment ? "No significant link in view at this time." : "Connectivity was not estimated for this time.";
    }
    scale.append(` ${network.note}`);
  }

  drawTrace(condition, frame) {
    const [pen, ratio] = fitted(this.part("trace"));
    const { width, height } = pen.canvas;
    const power = this.data.gmfp[condition], top = Math.max(...this.data.gmfp.flat()) || 1;
    const x = (index) => (index * width) / (power.length - 1);
    pen.moveTo(0, height);
    power.forEach((value, index) => pen.lineTo(x(index), height * (1 - (0.95 * value) / top)));
    pen.lineTo(width, height);
    pen.fillStyle = "#b9cbdb";
    pen.fill();
    pen.fillStyle = "#d55e00";
    pen.fillRect(x(frame) - ratio, 0, 2 * ratio, height);
  }
}

async function start(root) {
  const data = JSON.parse(root.querySelector('script[type="application/json"]').textContent);
  const mesh = {
    points: await unpack(data.points, Int16Array),
    normals: await unpack(data.normals, Int8Array),
    triangles: await unpack(data.triangles, Uint16Array),
    depth: await unpack(data.depth, Uint8Array),
  };
  new Viewer(root, data, mesh, await unpack(data.order, Uint16Array), await unpack(data.steps, Int8Array));
}

start(document.currentScript.parentElement);
