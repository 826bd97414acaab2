// The part of the page in which the picture is drawn. Until this script runs, the stage shows a still picture.

const element = (id) => document.getElementById(id);
const stage = document.querySelector("main");
const port = {}; // the stage's width and height, in CSS pixels

function measureStage() {
  Object.assign(port, { width: stage.clientWidth, height: stage.clientHeight });
}

// A pointer's place, in CSS pixels from the middle of the stage.
function fromMiddle(event) {
  const { left, top } = stage.getBoundingClientRect();
  return [event.clientX - left - port.width / 2, event.clientY - top - port.height / 2];
}

// The zoom at which one pixel of the picture is one pixel of the screen.
const actualSize = () => 1 / devicePixelRatio;

element("still").remove();
document.body.classList.add("live");
measureStage();
