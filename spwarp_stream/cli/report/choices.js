// The panel's answer to a box: a card for each keyframe that sees the box, and the flags to paste.

const LEAST_SEEN = 0.02; // of a box; a keyframe that sees less has nothing to offer
const FIRST_CARDS = 8; // a clip may have dozens of keyframes at one place, and the rest wait behind a button
const PREVIEW_SIDE = 360; // pixels: twice what a card shows, for dense screens

// An element with these properties and children. Strings become text, never markup.
function make(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const note = (text) => make("p", { className: "note" }, text);
const wholePercent = (share) => `${Math.max(Math.round(100 * share), 1)}%`;

function flagButton(flag) {
  const [code, state] = [make("code", {}, flag), make("small", { ariaLive: "polite" }, "Copy")];
  const onclick = async () => {
    for (const other of document.querySelectorAll(".flag small")) other.textContent = "Copy";
    try {
      await navigator.clipboard.writeText(flag);
      state.textContent = "Copied";
    } catch {
      getSelection().selectAllChildren(code); // the browser keeps the clipboard from this page
      state.textContent = "Selected";
    }
  };
  return make("button", { className: "flag", onclick }, code, state);
}

function keyframeCard(sighted, box, hasRivals) {
  const { keyframe, seen, supplied, frameBox } = sighted;
  const [width, height] = [box[2] - box[0], box[3] - box[1]];
  const side = (length) => Math.ceil((PREVIEW_SIDE * length) / Math.max(width, height));
  const preview = make("canvas", { width: side(width), height: side(height), ariaBusy: "true" });
  drawSighting(preview, sighted, box).then(() => (preview.ariaBusy = "false"));
  const use = supplied ? `Supplies ${wholePercent(supplied)} of it now.` : "Not used here now.";
  const words = make("div", {}, make("h3", {}, sources.names[keyframe.index]), note(`Sees ${wholePercent(seen)} of the box. ${use}`));
  const flags = supplied && hasRivals ? ["keep", "avoid"] : ["keep"];
  return make("article", {}, preview, words, ...flags.map((flag) => flagButton(`--${flag} ${keyframe.index}:${frameBox}`)));
}

// Those in use come first, and then those that see most.
function keyframeCards(box) {
  const shares = sharesOf(box);
  const sightings = sources.keyframes
    .map((keyframe) => ({ ...sighting(keyframe, box), supplied: shares.get(keyframe.index) ?? 0 }))
    .filter(({ seen }) => seen >= LEAST_SEEN)
    .sort((a, b) => b.supplied - a.supplied || b.seen - a.seen);
  const cards = (some) => some.map((sighted) => keyframeCard(sighted, box, sightings.length > 1));
  const rest = sightings.slice(FIRST_CARDS);
  const more = make("button", { onclick: () => more.replaceWith(...cards(rest)) }, `Show ${rest.length} more`);
  const lead = ["No keyframe sees this box.", "Only one keyframe sees this box, so no other can replace it."][sightings.length];
  return [
    note(lead ?? "--keep takes the box from that frame, and --avoid from any other."),
    ...cards(sightings.slice(0, FIRST_CARDS)),
    ...(rest.length ? [more] : []),
  ];
}

function cropCard(box) {
  const title = make("h3", {}, `Crop to this box, ${box[2] - box[0]} x ${box[3] - box[1]}`);
  let answer = flagButton(`--crop ${box.map((edge, side) => edge + sources.corner[side % 2])}`);
  if (sources.isBent) answer = note("A box cannot be combined with --crop=warp. Make the report without that flag first.");
  else if (box[2] > picture.width) answer = note("A crop cannot cross the ends of a ring. --rotate moves the ends.");
  return make("article", {}, title, answer);
}

function offerChoices(box) {
  const mends = () => (sources.isScan ? [note("A pass or a scroll takes no --keep or --avoid.")] : keyframeCards(box));
  element("choices").replaceChildren(...(box ? [cropCard(box), ...mends()] : []));
  element("clear").hidden = !box;
  element("advice").textContent = box
    ? "Add a flag to the same command, and run it again."
    : "Point at a place, or tap it, to name its source. Draw a box, or drag with Shift, for the flags that mend or crop it.";
  document.querySelector("aside").scrollTop = 0;
}
