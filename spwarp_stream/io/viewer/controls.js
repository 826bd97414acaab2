// Mouse, touch and keys, the buttons, and the small overview that shows where the view is.

const ZOOM_STEP = 1.4; // for a key or a button
const KEY_STEP = 0.15; // of the screen's shorter side
const PAGE_STEP = 0.9; // of the screen; the rest is seen twice, so that a reader finds the line again
const WHEEL_PER_DOUBLING = 400; // pixels; four notches of a mouse's wheel
const PINCH_GAIN = 5; // a touchpad's pinch arrives as a wheel with Ctrl, in much smaller steps
const OVERVIEW = { longest: 360, highest: 90, thinnest: 16 }; // CSS pixels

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
    const [width, height] = [port.width, port.height].map((length) => Math.round(length * devicePixelRatio));
    if (view.canvas.width !== width || view.canvas.height !== height) Object.assign(view.canvas, { width, height });
    view.draw(tiles);
    markOverview();
    element("zoom").value = percent(view.zoom / actualSize());
    stage.dispatchEvent(new Event("drawn"));
  });
}

function percent(share) {
  return `${(100 * share).toFixed(share < 0.1 ? 1 : 0)}%`;
}

// Switch to a view, and keep the place and the zoom if `from` is given.
function show(next, from) {
  view = next;
  view.reset();
  if (from) [view.x, view.y, view.zoom] = [from.x, from.y, from.zoom];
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
  const unit = [1, 33, port.height][event.deltaMode]; // pixels, lines or pages
  if (Math.abs(event.deltaX) > Math.abs(event.deltaY)) move(event.deltaX * unit, 0);
  else if (picture.tall && !event.ctrlKey) move(0, event.deltaY * unit);
  else zoom(2 ** ((-event.deltaY * unit * (event.ctrlKey ? PINCH_GAIN : 1)) / WHEEL_PER_DOUBLING), ...fromMiddle(event));
}, { passive: false });

element("in").onclick = () => zoom(ZOOM_STEP);
element("out").onclick = () => zoom(1 / ZOOM_STEP);
element("reset").onclick = () => show(view);
element("mode").onclick = () => perspective && show(view === flat ? perspective : flat, view);
element("actual").onclick = () => {
  zoom(actualSize() / view.zoom);
  // In perspective, a small picture at its actual size would need too wide a field.
  if (view.zoom > actualSize() * 1.001) show(flat, { x: view.x, y: view.y, zoom: actualSize() });
};
element("full").hidden = !document.fullscreenEnabled; // an iPhone has none
element("full").onclick = () => {
  if (document.fullscreenElement) document.exitFullscreen();
  else if (document.fullscreenEnabled) document.documentElement.requestFullscreen();
};

// Down a tall page, and along any other picture.
function turnPages(count) {
  if (picture.tall) move(0, count * PAGE_STEP * port.height);
  else move(count * PAGE_STEP * port.width, 0);
}

function goTo(place) {
  Object.assign(view, place);
  touched();
}

const step = (x, y) => () => move(...[x, y].map((sign) => sign * KEY_STEP * Math.min(port.width, port.height)));
const click = (id) => () => element(id).click();
const KEYS = {
  ArrowLeft: step(-1, 0),
  ArrowRight: step(1, 0),
  ArrowUp: step(0, -1),
  ArrowDown: step(0, 1),
  PageUp: () => turnPages(-1),
  PageDown: () => turnPages(1),
  " ": (event) => turnPages(event.shiftKey ? -1 : 1),
  Home: picture.tall ? () => goTo({ y: 0 }) : click("reset"),
  End: () => goTo(picture.tall ? { y: picture.height } : { x: picture.width }),
  "+": click("in"),
  "=": click("in"),
  "-": click("out"),
  0: click("reset"),
  1: click("actual"),
  f: click("mode"),
  F: click("full"),
};

addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return; // those are the browser's
  if (event.target.closest("aside") || (event.key === " " && event.target.closest("button"))) return; // so are these
  if (!(event.key in KEYS)) return;
  KEYS[event.key](event);
  event.preventDefault();
});
// After a click on a button, the space bar should turn the page, and not press that button again.
element("viewer").addEventListener("click", (event) => event.detail && stage.focus());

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
  const scale = Math.min(Math.min(OVERVIEW.longest, port.width - 16) / picture.width, OVERVIEW.highest / picture.height);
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
new ResizeObserver(() => {
  measureStage();
  redraw();
}).observe(stage);

function hint() {
  if (matchMedia("(pointer: coarse)").matches) return "Drag to move, and pinch to zoom.";
  if (picture.tall) return "Scroll or use the page keys to move. Ctrl+scroll, + and − zoom.";
  return "Drag or use the arrow keys to move. Scroll, + and − zoom.";
}

element("hint").textContent = hint();
show(perspective ?? flat);
stage.focus();
