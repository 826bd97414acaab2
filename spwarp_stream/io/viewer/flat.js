// The picture as it is. Like the perspective view, it has the point `x`, `y` of the picture in the middle of the
// screen, at `zoom` CSS pixels per pixel. Screen positions are in CSS pixels from that middle.

const MAX_ZOOM = 8; // single pixels are plain to see
const LONG = 2; // a picture this much wider than high, and than the screen is, opens as a strip
const PHONE_WIDTH = 700; // CSS pixels; a narrower screen has no width to spare beside the picture

class FlatView {
  constructor(canvas) {
    this.canvas = canvas;
  }

  // All of the picture, or for a strip its full breadth. A tall page is read from its top.
  reset() {
    const [across, down] = [port.width / picture.width, port.height / picture.height];
    const [fit, fill] = [Math.min(across, down), Math.max(across, down)];
    const isLong = fill > LONG * fit && picture.width > LONG * picture.height && !picture.opensWhole;
    const isStrip = picture.tall ? across > down : isLong;
    this.zoom = isStrip ? Math.max(fit, Math.min(fill, 1)) : fit;
    if (port.width < PHONE_WIDTH) this.zoom = Math.max(this.zoom, across);
    [this.x, this.y] = [picture.width / 2, picture.tall ? 0 : picture.height / 2];
  }

  toPicture(x, y) {
    return [this.x + x / this.zoom, this.y + y / this.zoom];
  }

  limitZoom() {
    const fit = Math.min(port.width / picture.width, port.height / picture.height);
    const least = Math.min(fit, actualSize());
    this.zoom = clamp(this.zoom, least, Math.max(MAX_ZOOM, port.width / picture.width));
  }

  limitPlace() {
    const [halfWidth, halfHeight] = this.reach();
    this.x = picture.ring ? modulo(this.x, picture.width) : within(this.x, halfWidth, picture.width);
    this.y = within(this.y, halfHeight, picture.height);
  }

  // How far the view extends from its middle, in the picture.
  reach() {
    return [port.width / 2 / this.zoom, port.height / 2 / this.zoom];
  }

  // How far along each copy of the picture lies that is in view: a ring repeats.
  laps() {
    if (!picture.ring) return [0];
    const [first, last] = [-1, 1].map((side) => Math.floor((this.x + side * this.reach()[0]) / picture.width));
    return Array.from({ length: last - first + 1 }, (_, lap) => (first + lap) * picture.width);
  }

  draw(tiles) {
    const context = this.canvas.getContext("2d");
    const scale = (this.zoom * this.canvas.width) / port.width;
    const [[left, top], [right, bottom]] = [-0.5, 0.5].map((side) => this.toPicture(side * port.width, side * port.height));
    const laps = this.laps();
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
