// The picture as a pyramid of tiles. Only those in view are decoded, so its size does not matter.
// Coordinates are in full-size pixels, with the picture's top left corner at 0, 0.

const json = (id) => JSON.parse(element(id).textContent);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const modulo = (value, period) => value - period * Math.floor(value / period);

// width, height, tileSide, levels, ring, tall, opensWhole; and surface, which is null or has radius, horizon and spherical.
const picture = json("picture");

const LEVEL_BIAS = 0.3; // a level is enlarged by up to a quarter before the finer one is taken
const KEPT_TILES = 48; // decoded: some 200 MB, and enough to fill a 4K screen

class Tiles {
  constructor(onLoad) {
    this.sources = json("tiles"); // JPEG in base64, by "level/column/row"
    this.decoded = new Map(); // the least recently used first
    this.onLoad = onLoad;
    this.whole = this.tile(picture.levels - 1, 0, 0);
  }

  // The loaded tiles to draw, coarsest first, for `zoom` device pixels per pixel. `boxes` are the parts
  // of the picture in view, as [left, top, right, bottom].
  inView(zoom, boxes) {
    const level = clamp(Math.floor(LEVEL_BIAS - Math.log2(zoom)), 0, picture.levels - 1);
    const span = picture.tileSide * 2 ** level;
    const wanted = new Set([this.whole]);
    for (const [left, top, right, bottom] of boxes) {
      for (let row = Math.floor(Math.max(top, 0) / span); row * span < Math.min(bottom, picture.height); row++) {
        for (let column = Math.floor(Math.max(left, 0) / span); column * span < Math.min(right, picture.width); column++) {
          wanted.add(this.tile(level, column, row));
        }
      }
    }
    for (const [key, tile] of this.decoded) {
      if (this.decoded.size > KEPT_TILES && !wanted.has(tile)) {
        this.decoded.delete(key);
        tile.release?.();
      }
    }
    const loaded = [...wanted].filter((tile) => tile.loaded);
    document.body.ariaBusy = String(loaded.length < wanted.size);
    return loaded;
  }

  tile(level, column, row) {
    const key = `${level}/${column}/${row}`;
    let tile = this.decoded.get(key);
    if (!tile) {
      const step = 2 ** level;
      tile = { image: new Image(), x: column * picture.tileSide * step, y: row * picture.tileSide * step };
      tile.image.onload = () => {
        Object.assign(tile, { loaded: true, width: tile.image.width * step, height: tile.image.height * step });
        this.onLoad();
      };
      tile.image.src = `data:image/jpeg;base64,${this.sources[key]}`;
    }
    this.decoded.delete(key);
    this.decoded.set(key, tile);
    return tile;
  }
}
