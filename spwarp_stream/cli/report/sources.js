// Which keyframe supplies a place of the picture, and what each keyframe has there. A box is
// [left, top, right, bottom] in the picture's pixels; on a ring it may reach past either end.

const sources = json("sources"); // as sources.py writes them
const SHARE_PROBES = 48; // along each side of a box, to tell each keyframe's share of it to a percent or two

// The index of the keyframe that supplies a point, or -1.
function ownerAt(x, y) {
  const { size, factor, byColumn, starts, values } = sources.owners;
  const place = [picture.ring ? modulo(x, picture.width) : x, y];
  if (place[0] < 0 || place[0] >= picture.width || y < 0 || y >= picture.height) return -1;
  const [column, row] = place.map((at, axis) => Math.min(Math.floor((at + sources.corner[axis]) * factor), size[axis] - 1));
  const cell = byColumn ? column * size[1] + row : row * size[0] + column;
  let [low, high] = [0, starts.length];
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (starts[middle] <= cell) low = middle;
    else high = middle;
  }
  return values[low];
}

// By index, the share of a box that each keyframe supplies.
function sharesOf([left, top, right, bottom]) {
  const shares = new Map();
  const probe = (from, to, count) => from + ((count + 0.5) / SHARE_PROBES) * (to - from);
  for (let row = 0; row < SHARE_PROBES; row++) {
    for (let column = 0; column < SHARE_PROBES; column++) {
      const owner = ownerAt(probe(left, right, column), probe(top, bottom, row));
      shares.set(owner, (shares.get(owner) ?? 0) + 1 / SHARE_PROBES ** 2);
    }
  }
  return shares;
}

// The cells of a keyframe's mesh that reach a box, as triangles. Each corner is [x, y, u, v]: its place in the
// picture, and in the frame inside its bars.
function* trianglesIn({ cells: [columns, rows], size, vertices }, box) {
  const { period } = sources;
  const corner = (column, row) => {
    const at = 2 * (row * (columns + 1) + column);
    return [vertices[at], vertices[at + 1], (column * size[0]) / columns, (row * size[1]) / rows];
  };
  const misses = (cell, axis) => cell.every((at) => at[axis] < box[axis]) || cell.every((at) => at[axis] > box[axis + 2]);
  const nearest = (x, to) => (period ? x - period * Math.round((x - to) / period) : x); // of its copies round a ring
  for (let row = 0; row < rows; row++) {
    for (let column = 0; column < columns; column++) {
      const cell = [corner(column, row), corner(column + 1, row), corner(column + 1, row + 1), corner(column, row + 1)];
      if (misses(cell, 1)) continue;
      const first = nearest(cell[0][0], (box[0] + box[2]) / 2);
      for (const at of cell) at[0] = nearest(at[0], first);
      if (misses(cell, 0)) continue;
      yield [cell[0], cell[1], cell[2]];
      yield [cell[0], cell[2], cell[3]];
    }
  }
}

// The part of a convex polygon that lies in a box.
function clipped(polygon, box) {
  return box.reduce((corners, edge, side) => {
    const depth = (corner) => (corner[side % 2] - edge) * (side < 2 ? 1 : -1);
    return corners.flatMap((from, count) => {
      const to = corners[(count + 1) % corners.length];
      const kept = depth(from) >= 0 ? [from] : [];
      if (depth(from) >= 0 === depth(to) >= 0) return kept;
      const share = depth(from) / (depth(from) - depth(to));
      return [...kept, from.map((value, axis) => value + share * (to[axis] - value))];
    });
  }, polygon);
}

function areaOf(polygon) {
  const cross = ([x, y], [nextX, nextY]) => x * nextY - y * nextX;
  return Math.abs(polygon.reduce((sum, corner, count) => sum + cross(corner, polygon[(count + 1) % polygon.length]), 0)) / 2;
}

// How a keyframe sees a box: the share that it sees, its triangles there, and the box in the whole frame's pixels.
function sighting(keyframe, box) {
  const [low, high, inBox] = [[Infinity, Infinity], [-Infinity, -Infinity], []];
  let area = 0;
  for (const triangle of trianglesIn(keyframe, box)) {
    const part = clipped(triangle, box);
    if (!part.length) continue;
    inBox.push(triangle);
    area += areaOf(part);
    for (const axis of [0, 1]) {
      low[axis] = Math.min(low[axis], ...part.map((corner) => corner[2 + axis]));
      high[axis] = Math.max(high[axis], ...part.map((corner) => corner[2 + axis]));
    }
  }
  const first = low.map((at, axis) => clamp(Math.round(at), 0, keyframe.size[axis] - 1));
  const last = high.map((at, axis) => clamp(Math.round(at), first[axis] + 1, keyframe.size[axis]));
  return {
    keyframe,
    seen: Math.min(area / ((box[2] - box[0]) * (box[3] - box[1])), 1),
    triangles: inBox,
    frameBox: [...first, ...last].map((at, side) => at + keyframe.bars[side % 2]),
  };
}

// Fill a canvas with what a keyframe has in a box, bent as the picture would have it.
async function drawSighting(canvas, { keyframe, triangles }, box) {
  const image = new Image();
  image.src = `data:image/jpeg;base64,${keyframe.jpeg}`;
  await image.decode();
  const context = canvas.getContext("2d");
  const scales = [canvas.width / (box[2] - box[0]), canvas.height / (box[3] - box[1])];
  // The matrix that takes the unit triangle to three points.
  const basis = ([[x, y], b, c]) => new DOMMatrix([b[0] - x, b[1] - y, c[0] - x, c[1] - y, x, y]);
  for (const triangle of triangles) {
    const corners = triangle.map((corner) => scales.map((scale, axis) => (corner[axis] - box[axis]) * scale));
    context.save();
    context.clip(grown(corners));
    context.setTransform(basis(corners).multiply(basis(triangle.map((corner) => corner.slice(2))).inverse()));
    context.drawImage(image, 0, 0, ...keyframe.size);
    context.restore();
  }
}

// A triangle's outline, a pixel further out on every side, so that no hairline shows between neighbours.
function grown(corners) {
  const [[ax, ay], [bx, by], [cx, cy]] = corners;
  const outwards = Math.sign((bx - ax) * (cy - ay) - (by - ay) * (cx - ax));
  const path = new Path2D();
  corners.forEach((from, count) => {
    const to = corners[(count + 1) % 3];
    const length = outwards * Math.hypot(to[0] - from[0], to[1] - from[1]);
    for (const [x, y] of [from, to]) path.lineTo(x + (to[1] - from[1]) / length, y - (to[0] - from[0]) / length);
  });
  return path;
}
