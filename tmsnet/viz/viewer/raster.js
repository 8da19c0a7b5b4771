// A small z-buffer renderer. It uses no WebGL, which remote desktops and clinics' PCs often lack.
// Turning the cortex finds the triangle under each pixel; a new map then only looks colours up.

class Raster {
  constructor(mesh, light) {
    this.mesh = mesh;
    this.light = light;
    this.screen = new Float32Array(mesh.points.length);
    this.brightness = new Float32Array(mesh.points.length / 3);
  }

  // `basis` holds the picture's right and up, and the direction to the viewer.
  // Only the vertices from `first` up to `last` are drawn.
  project(width, height, basis, scale, first, last) {
    const { points, normals } = this.mesh;
    const { screen, brightness, light } = this;
    const [right, up, near] = basis;
    const lamp = [0, 1, 2].map((k) => light.direction.reduce((sum, d, i) => sum + d * basis[i][k], 0));
    const dot = (array, i, v) => array[i] * v[0] + array[i + 1] * v[1] + array[i + 2] * v[2];
    for (let i = 0; i < points.length; i += 3) {
      screen[i] = width / 2 + scale * dot(points, i, right);
      screen[i + 1] = height / 2 - scale * dot(points, i, up);
      screen[i + 2] = dot(points, i, near);
      brightness[i / 3] = light.ambient + light.diffuse * Math.max(0, dot(normals, i, lamp) / 127);
    }
    if (width !== this.image?.width || height !== this.image?.height) {
      this.image = new ImageData(width, height);
      this.nearest = new Float32Array(width * height);
      this.corner = new Int32Array(width * height);
      this.weights = new Float32Array(2 * width * height);
    }
    this.nearest.fill(-Infinity);
    this.corner.fill(-1);
    const { triangles } = this.mesh;
    for (let t = 0; t < triangles.length; t += 3) {
      if (triangles[t] >= first && triangles[t] < last) this.fill(t, width, height);
    }
  }

  fill(t, width, height) {
    const { screen, nearest, corner, weights } = this;
    const { triangles } = this.mesh;
    const a = 3 * triangles[t], b = 3 * triangles[t + 1], c = 3 * triangles[t + 2];
    const ax = screen[a], ay = screen[a + 1];
    const bx = screen[b] - ax, by = screen[b + 1] - ay, cx = screen[c] - ax, cy = screen[c + 1] - ay;
    const area = bx * cy - by * cx;
    if (area >= 0) return; // it faces away
    const x0 = Math.max(0, Math.ceil(ax + Math.min(0, bx, cx)));
    const x1 = Math.min(width - 1, Math.floor(ax + Math.max(0, bx, cx)));
    const y0 = Math.max(0, Math.ceil(ay + Math.min(0, by, cy)));
    const y1 = Math.min(height - 1, Math.floor(ay + Math.max(0, by, cy)));
    for (let y = y0; y <= y1; y++) {
      for (let x = x0; x <= x1; x++) {
        const u = ((x - ax) * cy - (y - ay) * cx) / area;
        const v = ((y - ay) * bx - (x - ax) * by) / area;
        if (u < -1e-4 || v < -1e-4 || u + v > 1.0001) continue;
        const z = screen[a + 2] * (1 - u - v) + screen[b + 2] * u + screen[c + 2] * v;
        const pixel = y * width + x;
        if (z > nearest[pixel]) {
          nearest[pixel] = z;
          corner[pixel] = t;
          weights[2 * pixel] = u;
          weights[2 * pixel + 1] = v;
        }
      }
    }
  }

  // Values from `low` to `high` run through `colours`. Below `low`, the sulci show in `shades`.
  paint(values, low, high, colours, shades) {
    const { corner, weights, brightness } = this;
    const { triangles, depth } = this.mesh;
    const pixels = this.image.data.fill(255);
    const perValue = (colours.length - 1) / (high - low), perDepth = (shades.length - 1) / 255;
    for (let pixel = 0; pixel < corner.length; pixel++) {
      const t = corner[pixel];
      if (t < 0) continue;
      const a = triangles[t], b = triangles[t + 1], c = triangles[t + 2];
      const u = weights[2 * pixel], v = weights[2 * pixel + 1], w = 1 - u - v;
      const lit = brightness[a] * w + brightness[b] * u + brightness[c] * v;
      const value = values[a] * w + values[b] * u + values[c] * v;
      const out = 4 * pixel;
      if (value > low && value > 0.5) {
        const colour = colours[Math.min(colours.length - 1, Math.round((value - low) * perValue))];
        for (let k = 0; k < 3; k++) pixels[out + k] = lit * colour[k];
      } else {
        const shade = shades[Math.round((depth[a] * w + depth[b] * u + depth[c] * v) * perDepth)];
        pixels[out] = pixels[out + 1] = pixels[out + 2] = lit * shade;
      }
    }
    return this.image;
  }

  // Colours the regions over the last painting. `owners` has each vertex's region, or -1.
  tint(owners, colours) {
    const { corner, weights, brightness } = this;
    const { triangles } = this.mesh;
    for (let pixel = 0; pixel < corner.length; pixel++) {
      const t = corner[pixel];
      if (t < 0) continue;
      const a = owners[triangles[t]], b = owners[triangles[t + 1]], c = owners[triangles[t + 2]];
      if (a < 0 && b < 0 && c < 0) continue;
      const u = weights[2 * pixel], v = weights[2 * pixel + 1], w = 1 - u - v;
      const share = (owner) => (a === owner) * w + (b === owner) * u + (c === owner) * v;
      const owner = [b, c].reduce((best, next) => (share(next) > share(best) ? next : best), a);
      if (owner < 0) continue;
      for (let k = 0; k < 3; k++) this.image.data[4 * pixel + k] = brightness[triangles[t]] * colours[owner][k];
    }
    return this.image;
  }

  place(vertex) {
    return [this.screen[3 * vertex], this.screen[3 * vertex + 1]];
  }

  isHidden(vertex, slack) {
    const [x, y] = this.place(vertex).map(Math.round);
    return this.nearest[y * this.image.width + x] > this.screen[3 * vertex + 2] + slack;
  }
}
