// Pointing at the report's picture, drawing a box on it, and keeping the marks in step with the view.

const LEAST_DRAG = 5; // CSS pixels along each side; less is a tap or a slip
const LEAST_RING = 12; // CSS pixels of radius, so that a small flaw shows in the whole picture
const TIP_GAP = 18; // CSS pixels between a pointer and its label, which a fingertip would otherwise hide
const FLAW_MARGIN = 0.25; // of a flaw's longer side, around it: a new seam must go round what was broken
const FLAW_VIEW = 0.5; // of the screen, that a flaw fills when it is shown
const FLAW_ZOOM = 3; // at most; beyond it, a small flaw is a blur with no surroundings

const viewer = element("viewer");
const rings = [...document.querySelectorAll(".flaws ellipse")].map((ellipse) => ({
  ellipse,
  radii: [ellipse.rx.baseVal.value, ellipse.ry.baseVal.value],
}));
let chosenBox = null;
let boxStart = null; // the pointer that is drawing a box, and where it went down

const pictureAt = (event) => view.toPicture(...fromMiddle(event));

function setAttributes(target, attributes) {
  for (const [name, value] of Object.entries(attributes)) target.setAttribute(name, value);
}

stage.addEventListener("drawn", () => {
  const [left, top] = view.toPicture(-port.width / 2, -port.height / 2);
  element("overlay").setAttribute("viewBox", [left, top, port.width / view.zoom, port.height / view.zoom].join(" "));
  for (const { ellipse, radii } of rings) {
    const [rx, ry] = radii.map((radius) => Math.max(radius, LEAST_RING / view.zoom));
    setAttributes(ellipse, { rx, ry });
    setAttributes(ellipse.nextSibling, { transform: `translate(0 ${-ry}) scale(${1 / view.zoom})`, dy: -4 });
  }
});

function namePlace(event) {
  const [tip, owner] = [element("tip"), ownerAt(...pictureAt(event))];
  tip.hidden = owner < 0;
  if (tip.hidden) return;
  tip.textContent = sources.names[owner];
  const [x, y] = fromMiddle(event);
  const above = y + port.height / 2 - TIP_GAP - tip.offsetHeight;
  tip.style.left = `${clamp(x + (port.width - tip.offsetWidth) / 2, 0, port.width - tip.offsetWidth)}px`;
  tip.style.top = `${above > 0 ? above : y + port.height / 2 + TIP_GAP}px`;
}

const hideTip = () => (element("tip").hidden = true);

// In whole pixels, within the picture. On a ring it starts within the picture, and may run on past its end.
function boxBetween([x0, y0], [x1, y1]) {
  const [top, bottom] = [Math.min(y0, y1), Math.max(y0, y1)].map((y) => clamp(Math.round(y), 0, picture.height));
  let [left, right] = [Math.min(x0, x1), Math.max(x0, x1)].map(Math.round);
  if (picture.ring) [left, right] = [0, Math.min(right - left, picture.width)].map((x) => x + modulo(left, picture.width));
  else [left, right] = [left, right].map((x) => clamp(x, 0, picture.width));
  return left < right && top < bottom ? [left, top, right, bottom] : null;
}

function outline(box) {
  const [x, y, right, bottom] = box ?? [0, 0, 0, 0];
  setAttributes(element("box"), { x, y, width: right - x, height: bottom - y });
}

function choose(box) {
  chosenBox = box;
  outline(box);
  offerChoices(box);
  setBoxing(false);
}

function setBoxing(isOn) {
  document.body.classList.toggle("boxing", isOn);
  element("draw").ariaPressed = String(isOn);
  element("draw").textContent = isOn ? "Now drag over the picture" : "Draw a box";
}

// Caught on its way to the stage, so that the viewer does not drag the picture too.
viewer.addEventListener("pointerdown", (event) => {
  const wantsBox = event.shiftKey || document.body.classList.contains("boxing");
  if (!wantsBox || event.button !== 0 || !stage.contains(event.target)) return;
  event.stopPropagation();
  stage.setPointerCapture(event.pointerId);
  boxStart ??= { pointerId: event.pointerId, place: pictureAt(event), screen: fromMiddle(event) };
}, { capture: true });

stage.addEventListener("pointerdown", namePlace);
stage.addEventListener("pointermove", (event) => {
  if (event.pointerId === boxStart?.pointerId) outline(boxBetween(boxStart.place, pictureAt(event)));
  if (!event.buttons) namePlace(event);
  else if (Math.hypot(event.movementX, event.movementY) > 1) hideTip(); // a tapping finger trembles less
});
stage.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && hideTip());
stage.addEventListener("keydown", hideTip);
viewer.querySelector("nav").addEventListener("click", hideTip);

function endBox(event) {
  if (event.pointerId !== boxStart?.pointerId) return;
  const isDrag = fromMiddle(event).every((at, axis) => Math.abs(at - boxStart.screen[axis]) >= LEAST_DRAG);
  const box = event.type === "pointerup" && isDrag && boxBetween(boxStart.place, pictureAt(event));
  boxStart = null;
  if (box) choose(box);
  else outline(chosenBox);
}
stage.addEventListener("pointerup", endBox);
stage.addEventListener("pointercancel", endBox);

function showFlaw([left, top, right, bottom]) {
  const margin = FLAW_MARGIN * Math.max(right - left, bottom - top);
  const filling = Math.min(port.width / (right - left), port.height / (bottom - top));
  goTo({ x: (left + right) / 2, y: (top + bottom) / 2, zoom: Math.min(FLAW_VIEW * filling, FLAW_ZOOM) });
  choose(boxBetween([left - margin, top - margin], [right + margin, bottom + margin]));
  hideTip();
}

document.querySelectorAll("#flaw-list button").forEach((button, number) => {
  button.onclick = () => showFlaw(sources.flaws[number]);
});
element("draw").onclick = () => setBoxing(element("draw").ariaPressed !== "true");
element("clear").onclick = () => choose(null);
addEventListener("keydown", (event) => event.key === "Escape" && choose(null));
choose(null);
