// The picture as it is. Like the perspective view, it has the point `x`, `y` of the picture in the middle of the
// screen, at `zoom` CSS pixels per pixel. Screen positions are in CSS pixels from that middle.

const MAX_ZOOM = 8; // single pixels are plain to see
const LONG = 2; // a picture this much longer for its breadth than the screen opens as a strip

class FlatView {
  constructor(canvas) {
    this.canvas = canvas;
  }

  // All of the picture, or for a strip its full breadth, from its start.
  reset() {
    const [fit, fill] = [Math.min, Math.max].map((pick) => pick(innerWidth / picture.width, innerHeight / picture.height));
    this.zoom = fill > LONG * fit ? Math.max(fit, Math.min(fill, 1)) : fit;
    [this.x, this.y] = [picture.ring ? picture.width / 2 : 0, 0];
  }

  toPicture(x, y) {
    return [this.x + x / this.zoom, this.y + y / this.zoom];
  }

  limitZoom() {
    const fit = Math.min(innerWidth / picture.width, innerHeight / picture.height);
    this.zoom = clamp(this.zoom, fit, Math.max(MAX_ZOOM, fit));
  }

  limitPlace() {
    const [halfWidth, halfHeight] = this.reach();
    this.x = picture.ring ? modulo(this.x, picture.width) : within(this.x, halfWidth, picture.width);
    this.y = within(this.y, halfHeight, picture.height);
  }

  // How far the view extends from its middle, in the picture.
  reach() {
    return [innerWidth / 2 / this.zoom, innerHeight / 2 / this.zoom];
  }

  draw(tiles) {
    const context = this.canvas.getContext("2d");
    const scale = (this.zoom * this.canvas.width) / innerWidth;
    const [[left, top], [right, bottom]] = [-0.5, 0.5].map((side) => this.toPicture(side * innerWidth, side * innerHeight));
    const laps = picture.ring ? [-picture.width, 0, picture.width] : [0];
    const shown = tiles.inView(scale, laps.map((lap) => [left - lap, top, right - lap, bottom]));
    context.clearRect(0, 0, this.canvas.width, this.canvas.height);
    context.imageSmoothingQuality = "high";
    for (const tile of shown) {
      // A coarse tile's last pixel may overhang the picture.
      const width = Math.min(tile.width, picture.width - tile.x);
      const height = Math.min(tile.height, picture.height - tile.y);
      const step = tile.width / tile.image.width;
      for (const lap of laps) {
        // Edges on whole device pixels leave no hairline between tiles.
        const [x0, x1] = [0, width].map((x) => Math.round((tile.x + x + lap - left) * scale));
        const [y0, y1] = [0, height].map((y) => Math.round((tile.y + y - top) * scale));
        context.drawImage(tile.image, 0, 0, width / step, height / step, x0, y0, x1 - x0, y1 - y0);
      }
    }
  }
}

// The nearest middle at which a view that extends `half` each way stays inside `length`, or else the centre.
function within(middle, half, length) {
  return 2 * half < length ? clamp(middle, half, length - half) : length / 2;
}
