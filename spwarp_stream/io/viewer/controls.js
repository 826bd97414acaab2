// Mouse, touch and keys, the buttons, and the small overview that shows where the view is.

const ZOOM_STEP = 1.4; // for a key or a button
const KEY_STEP = 0.15; // of the screen's shorter side
const WHEEL_PER_DOUBLING = 400; // pixels; four notches of a mouse's wheel
const PINCH_GAIN = 5; // a touchpad's pinch arrives as a wheel with Ctrl, in much smaller steps
const OVERVIEW = { longest: 360, highest: 90, thinnest: 16 }; // CSS pixels

const element = (id) => document.getElementById(id);
const stage = document.querySelector("main");
const tiles = new Tiles(redraw);
const flat = new FlatView(element("flat"));
let perspective = PerspectiveView.create(element("perspective"));
let view = flat;
let drawing = false;

function redraw() {
  view.limitZoom();
  view.limitPlace();
  document.body.ariaBusy = "true";
  if (drawing) return;
  drawing = true;
  requestAnimationFrame(() => {
    drawing = false;
    const [width, height] = [innerWidth, innerHeight].map((length) => Math.round(length * devicePixelRatio));
    if (view.canvas.width !== width || view.canvas.height !== height) Object.assign(view.canvas, { width, height });
    view.draw(tiles);
    markOverview();
  });
}

// Switch to a view, and keep looking at the same place if `from` is given.
function show(next, from) {
  view = next;
  view.reset();
  if (from) [view.x, view.y] = [from.x, from.y];
  element("flat").hidden = view !== flat;
  element("perspective").hidden = view === flat;
  element("mode").hidden = !perspective;
  element("mode").textContent = view === flat ? "Look around" : "Flat";
  redraw();
}

// Zoom by a factor about a place on the screen.
function zoom(factor, x = 0, y = 0) {
  const before = view.toPicture(x, y);
  view.zoom *= factor;
  view.limitZoom();
  const after = view.toPicture(x, y);
  view.x += before[0] - after[0];
  view.y += before[1] - after[1];
  touched();
}

function move(x, y) {
  view.x += x / view.zoom;
  view.y += y / view.zoom;
  touched();
}

function touched() {
  element("hint").hidden = true;
  redraw();
}

const fromMiddle = (event) => [event.clientX - innerWidth / 2, event.clientY - innerHeight / 2];
const pointers = new Map();

// The middle of the pointers that are down, and how far they are spread.
function grip() {
  const places = [...pointers.values()];
  const [x, y] = [0, 1].map((axis) => places.reduce((sum, place) => sum + place[axis], 0) / places.length);
  return { x, y, spread: Math.hypot(places[0][0] - x, places[0][1] - y) };
}

stage.onpointerdown = (event) => {
  if (event.button !== 0) return;
  stage.setPointerCapture(event.pointerId);
  pointers.set(event.pointerId, fromMiddle(event));
};
stage.onpointermove = (event) => {
  if (!pointers.has(event.pointerId)) return;
  const before = grip();
  pointers.set(event.pointerId, fromMiddle(event));
  const after = grip();
  if (before.spread && after.spread) zoom(after.spread / before.spread, before.x, before.y);
  move(before.x - after.x, before.y - after.y);
};
stage.onpointerup = stage.onpointercancel = (event) => pointers.delete(event.pointerId);
stage.ondblclick = (event) => zoom(2, ...fromMiddle(event));
stage.addEventListener("wheel", (event) => {
  event.preventDefault();
  const unit = [1, 33, innerHeight][event.deltaMode]; // pixels, lines or pages
  if (Math.abs(event.deltaX) > Math.abs(event.deltaY)) move(event.deltaX * unit, 0);
  else zoom(2 ** ((-event.deltaY * unit * (event.ctrlKey ? PINCH_GAIN : 1)) / WHEEL_PER_DOUBLING), ...fromMiddle(event));
}, { passive: false });

element("in").onclick = () => zoom(ZOOM_STEP);
element("out").onclick = () => zoom(1 / ZOOM_STEP);
element("reset").onclick = () => show(view);
element("mode").onclick = () => perspective && show(view === flat ? perspective : flat, view);

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const BUTTONS = { "+": "in", "=": "in", "-": "out", 0: "reset", Home: "reset", f: "mode" };

addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return; // those are the browser's
  if (event.key in ARROWS) move(...ARROWS[event.key].map((sign) => sign * KEY_STEP * Math.min(innerWidth, innerHeight)));
  else if (event.key in BUTTONS) element(BUTTONS[event.key]).click();
  else return;
  event.preventDefault();
});

const overview = element("overview");
overview.firstChild.src = tiles.whole.image.src;
overview.onpointerdown = overview.onpointermove = (event) => {
  if (event.buttons !== 1) return;
  overview.setPointerCapture(event.pointerId);
  view.x = (event.offsetX / overview.clientWidth) * picture.width;
  view.y = (event.offsetY / overview.clientHeight) * picture.height;
  touched();
};

function markOverview() {
  const [halfWidth, halfHeight] = view.reach();
  overview.hidden = 2 * halfWidth > picture.width - 1 && 2 * halfHeight > picture.height - 1;
  const scale = Math.min(Math.min(OVERVIEW.longest, innerWidth - 16) / picture.width, OVERVIEW.highest / picture.height);
  overview.style.width = `${Math.max(picture.width * scale, OVERVIEW.thinnest)}px`;
  overview.style.height = `${Math.max(picture.height * scale, OVERVIEW.thinnest)}px`;
  const share = (length, whole) => `${(100 * length) / whole}%`;
  const top = Math.max(view.y - halfHeight, 0);
  // The second mark shows what wraps round a ring.
  overview.querySelectorAll("div").forEach((mark, index) => {
    const lap = index * (view.x < picture.width / 2 ? picture.width : -picture.width);
    mark.hidden = index > 0 && !picture.ring;
    mark.style.left = share(view.x - halfWidth + lap, picture.width);
    mark.style.width = share(2 * halfWidth, picture.width);
    mark.style.top = share(top, picture.height);
    mark.style.height = share(Math.min(view.y + halfHeight, picture.height) - top, picture.height);
  });
}

// A phone may take the graphics memory away from a page in the background.
element("perspective").addEventListener("webglcontextlost", () => {
  perspective = null;
  show(flat, view);
});
addEventListener("resize", redraw);
show(perspective ?? flat);
stage.focus();
