// A turn, seen through a camera at the centre of its cylinder or sphere. Latitude is positive downwards, like y.

const START_FIELD = (80 * Math.PI) / 180; // along the screen's longer side
const WIDEST_FIELD = (120 * Math.PI) / 180; // beyond it, the corners are mostly stretch
const NEAR_POLE = (85 * Math.PI) / 180; // the crop may shave a little off a whole sphere
const PROBES = 16; // along each side of the screen, to find the tiles in view

const VERTEX_SHADER = `
  attribute vec2 corner;
  varying vec2 place;
  void main() { place = corner; gl_Position = vec4(corner.x, -corner.y, 0, 1); }`;

// The same mapping as toPicture, for every pixel of the screen.
const FRAGMENT_SHADER = `
  precision highp float;
  varying vec2 place;
  uniform vec2 halfField, gaze, size;
  uniform vec3 surface; // radius, horizon, and 1 for a sphere
  uniform vec4 tile;
  uniform sampler2D pixels;
  const float TURN = 6.283185307;
  void main() {
    vec2 seen = place * halfField;
    vec3 ray = vec3(seen.x, seen.y * cos(gaze.y) + sin(gaze.y), cos(gaze.y) - seen.y * sin(gaze.y));
    float longitude = gaze.x + atan(ray.x, ray.z), level = length(ray.xz);
    float x = longitude * surface.x + size.x / 2.0;
    if (x < 0.0) x += TURN * surface.x; else if (x >= size.x) x -= TURN * surface.x;
    vec2 at = vec2(x, surface.y + surface.x * (surface.z > 0.5 ? atan(ray.y, level) : ray.y / level));
    vec2 inTile = (at - tile.xy) / tile.zw;
    // A little past a tile's edge is allowed, so that rounding leaves no hairline.
    if (any(lessThan(at, tile.xy - 0.05)) || any(greaterThan(at, min(tile.xy + tile.zw, size) + 0.05))) discard;
    gl_FragColor = texture2D(pixels, inTile);
  }`;

class PerspectiveView {
  constructor(canvas, gl) {
    Object.assign(this, { canvas, gl }, picture.surface);
    this.program = gl.createProgram();
    for (const [kind, source] of [[gl.VERTEX_SHADER, VERTEX_SHADER], [gl.FRAGMENT_SHADER, FRAGMENT_SHADER]]) {
      const shader = gl.createShader(kind);
      gl.shaderSource(shader, source);
      gl.compileShader(shader);
      gl.attachShader(this.program, shader);
    }
    gl.linkProgram(this.program);
    gl.useProgram(this.program);
    gl.bindBuffer(gl.ARRAY_BUFFER, gl.createBuffer());
    gl.bufferData(gl.ARRAY_BUFFER, new Float32Array([-1, -1, 3, -1, -1, 3]), gl.STATIC_DRAW); // covers the screen
    gl.enableVertexAttribArray(0);
    gl.vertexAttribPointer(0, 2, gl.FLOAT, false, 0, 0);
  }

  // Null if the picture is no turn, or the browser has no WebGL.
  static create(canvas) {
    const gl = picture.surface && canvas.getContext("webgl", { antialias: false });
    const view = gl && new PerspectiveView(canvas, gl);
    return view && gl.getProgramParameter(view.program, gl.LINK_STATUS) ? view : null;
  }

  get focal() {
    return this.zoom * this.radius;
  }

  latitude(y) {
    return this.spherical ? (y - this.horizon) / this.radius : Math.atan((y - this.horizon) / this.radius);
  }

  row(latitude) {
    return this.horizon + this.radius * (this.spherical ? latitude : Math.tan(latitude));
  }

  zoomFor(length, field) {
    return length / 2 / Math.tan(Math.min(field, WIDEST_FIELD) / 2) / this.radius;
  }

  // As wide a view as the picture fills, up to an ordinary lens's.
  reset() {
    this.zoom = Math.max(
      this.zoomFor(Math.max(port.width, port.height), START_FIELD),
      this.zoomFor(port.height, this.latitude(picture.height) - this.latitude(0)),
    );
    [this.x, this.y] = [picture.width / 2, this.horizon];
  }

  toPicture(x, y) {
    const pitch = this.latitude(this.y);
    const down = y * Math.cos(pitch) + this.focal * Math.sin(pitch);
    const ahead = this.focal * Math.cos(pitch) - y * Math.sin(pitch);
    return [this.x + this.radius * Math.atan2(x, ahead), this.row(Math.atan2(down, Math.hypot(x, ahead)))];
  }

  limitZoom() {
    const least = this.zoomFor(Math.max(port.width, port.height), WIDEST_FIELD);
    this.zoom = clamp(this.zoom, least, Math.max(MAX_ZOOM, 2 * least));
  }

  // The view stops at the picture's edges, but may look straight at a pole that the picture reaches.
  limitPlace() {
    const half = Math.atan(port.height / 2 / this.focal);
    const [top, bottom] = [0, picture.height].map((y) => this.latitude(y));
    const isPole = (latitude) => Math.abs(latitude) > NEAR_POLE;
    const [least, most] = [isPole(top) ? top : top + half, isPole(bottom) ? bottom : bottom - half];
    this.y = this.row(least < most ? clamp(this.latitude(this.y), least, most) : (least + most) / 2);
    this.x = picture.ring ? modulo(this.x, picture.width) : within(this.x, this.reach()[0], picture.width);
  }

  reach() {
    return [port.width, port.height].map((length) => this.radius * Math.atan(length / 2 / this.focal));
  }

  // The box in the picture around each cell of a grid over the screen, a lap to either side too.
  *boxes() {
    const turn = 2 * Math.PI * this.radius;
    const at = (i, j) => this.toPicture((i / PROBES - 0.5) * port.width, (j / PROBES - 0.5) * port.height);
    for (let i = 0; i < PROBES; i++) {
      for (let j = 0; j < PROBES; j++) {
        const corners = [at(i, j), at(i + 1, j), at(i, j + 1), at(i + 1, j + 1)];
        const [xs, ys] = [0, 1].map((axis) => corners.map((corner) => corner[axis]));
        for (const lap of [-turn, 0, turn]) {
          yield [Math.min(...xs) + lap, Math.min(...ys), Math.max(...xs) + lap, Math.max(...ys)];
        }
      }
    }
  }

  draw(tiles) {
    const { gl, canvas } = this;
    const set = (name, ...values) => gl[`uniform${values.length}f`](gl.getUniformLocation(this.program, name), ...values);
    gl.viewport(0, 0, canvas.width, canvas.height);
    gl.clear(gl.COLOR_BUFFER_BIT);
    set("halfField", port.width / 2 / this.focal, port.height / 2 / this.focal);
    set("gaze", (this.x - picture.width / 2) / this.radius, this.latitude(this.y));
    set("size", picture.width, picture.height);
    set("surface", this.radius, this.horizon, Number(this.spherical));
    for (const tile of tiles.inView((this.zoom * canvas.width) / port.width, this.boxes())) {
      gl.bindTexture(gl.TEXTURE_2D, (tile.texture ??= this.upload(tile)));
      set("tile", tile.x, tile.y, tile.width, tile.height);
      gl.drawArrays(gl.TRIANGLES, 0, 3);
    }
  }

  upload(tile) {
    const { gl } = this;
    const texture = gl.createTexture();
    gl.bindTexture(gl.TEXTURE_2D, texture);
    gl.texImage2D(gl.TEXTURE_2D, 0, gl.RGB, gl.RGB, gl.UNSIGNED_BYTE, tile.image);
    gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_MIN_FILTER, gl.LINEAR);
    for (const axis of [gl.TEXTURE_WRAP_S, gl.TEXTURE_WRAP_T]) gl.texParameteri(gl.TEXTURE_2D, axis, gl.CLAMP_TO_EDGE);
    tile.release = () => gl.deleteTexture(texture);
    return texture;
  }
}
