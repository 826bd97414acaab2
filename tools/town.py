"""A ray-traced town square with depth, texture and straight edges. It gives samples and ground truth.

The world's x is to the right, y down and z ahead, in metres. The ground is at y = 1.7.
"""

from dataclasses import dataclass

import numba
import numpy as np

from spwarp_stream.runtime.types import Array, Size

GROUND = 1.7
_WALL, _ROOF, _PLAIN, _LEAVES = range(4)
_PAINTS = [
    (232, 196, 132),
    (196, 98, 74),
    (238, 228, 205),
    (126, 160, 178),
    (206, 140, 96),
    (150, 172, 128),
    (222, 168, 156),
]
_SUN = (-0.48, -0.72, -0.5)

# A solid is one row: kind, centre (3), half sizes (3), the cosine and sine of its turn, colour (3).


@dataclass(frozen=True)
class View:
    size: Size
    field: float = 60.0  # degrees across
    yaw: float = 0.0  # degrees to the right
    pitch: float = 0.0  # up
    roll: float = 0.0
    position: tuple[float, float, float] = (0.0, 0.0, 0.0)

    @property
    def focal(self) -> float:
        return float(self.size[0] / 2 / np.tan(np.radians(self.field) / 2))

    @property
    def world_from_pixels(self) -> Array:
        (cy, cp, cr), (sy, sp, sr) = (f(np.radians([self.yaw, self.pitch, self.roll])) for f in (np.cos, np.sin))
        turn = np.array([[cy, 0, sy], [0, 1, 0], [-sy, 0, cy]]) @ [[1, 0, 0], [0, cp, -sp], [0, sp, cp]]
        lens = [[self.focal, 0, (self.size[0] - 1) / 2], [0, self.focal, (self.size[1] - 1) / 2], [0, 0, 1]]
        return np.asarray(turn @ [[cr, -sr, 0], [sr, cr, 0], [0, 0, 1]] @ np.linalg.inv(np.array(lens)))

    def rays(self, points: Array) -> Array:
        return np.asarray(points @ self.world_from_pixels[:, :2].T + self.world_from_pixels[:, 2])

    def see(self, places: Array) -> Array:
        """The pixels at which (N, 3) places appear; NaN behind the camera."""
        seen = (places - self.position) @ np.linalg.inv(self.world_from_pixels).T
        return np.asarray(seen[:, :2] / np.where(seen[:, 2:] > 0, seen[:, 2:], np.nan))


class Town:
    def __init__(self, seed: int = 3) -> None:
        random, rows = np.random.default_rng(seed), []

        def add(
            kind: int,
            angle: float,
            radius: float,
            base: float,
            half: tuple[float, ...],
            colour: Array | tuple[int, ...],
        ) -> None:
            centre = radius * np.sin(angle), GROUND - base - half[1], radius * np.cos(angle)
            rows.append([kind, *centre, *half, np.cos(angle), np.sin(angle), *colour])

        for house, angle in enumerate(np.linspace(0, 2 * np.pi, 22, endpoint=False)):
            radius, width, height = random.uniform(29, 33), 1.2 * random.integers(3, 5), 1.5 * random.integers(2, 5)
            add(_WALL, angle, radius, 0, (width, height, 4), _PAINTS[house * 3 % 7] + random.uniform(-10, 10, 3))
            add(_PLAIN, angle, radius, 2 * height, (width + 0.25, 0.12, 4.3), (235, 230, 220))
            tiles = (160, 76, 54) if house % 3 else (84, 90, 104)
            add(_ROOF, angle, radius, 2 * height + 0.24, (width + 0.1, random.uniform(1.3, 2), 4.2), tiles)
        for angle in np.linspace(0.33, 2 * np.pi + 0.33, 8, endpoint=False) + random.uniform(-0.1, 0.1, 8):
            radius = random.uniform(17, 22)
            add(_PLAIN, angle, radius, 0, (0.13, 1.4, 0.13), (84, 62, 44))
            for _ in range(9):
                size, green = random.uniform(0.6, 1.1), (88, 134, 56) + random.uniform(-14, 14, 3)
                add(
                    _LEAVES,
                    angle + random.uniform(-0.06, 0.06),
                    radius + random.uniform(-1, 1),
                    random.uniform(1.9, 3.8),
                    (size,) * 3,
                    green,
                )
            add(_PLAIN, angle + 0.37, 14, 0, (0.04, 1.7, 0.04), (36, 42, 46))
            add(_PLAIN, angle + 0.37, 14, 3.4, (0.13, 0.17, 0.13), (255, 240, 190))
            add(_PLAIN, angle + 0.37, 14, 3.74, (0.19, 0.03, 0.19), (36, 42, 46))
        self._solids = np.array(rows, float)

    def shade(self, origin: tuple[float, float, float], rays: Array) -> tuple[Array, Array]:
        """Colours in 0..255 along (..., 3) rays, and the places hit; the sky is very far."""
        flat = (rays / np.linalg.norm(rays, axis=-1, keepdims=True)).reshape(-1, 3)
        colours, depths = np.empty(flat.shape), np.empty(len(flat))
        _shade(self._solids, np.array(origin, float), flat, colours, depths)
        return colours.reshape(rays.shape).clip(0, 255), (origin + flat * depths[:, None]).reshape(rays.shape)

    def render(self, view: View, samples: int = 2) -> Array:
        """(H, W, 3) uint8, with ``samples`` squared rays to a pixel."""
        x, y = ((np.arange(length * samples) + 0.5) / samples - 0.5 for length in view.size)
        colours = self.shade(view.position, view.rays(np.stack(np.meshgrid(x, y), axis=-1)))[0]
        return np.rint(colours.reshape(view.size[1], samples, -1, samples, 3).mean(axis=(1, 3))).astype(np.uint8)

    def carry(self, points: Array, source: View, target: View) -> Array:
        """Where the places seen at ``points`` of one view are in another."""
        return target.see(self.shade(source.position, source.rays(points))[1])


_compiled = numba.njit(nogil=True, fastmath=True, error_model="numpy")


@_compiled
def _hash(x: float, y: float, salt: float) -> float:
    h = (int(np.floor(x)) * 374761393 + int(np.floor(y)) * 668265263 + int(salt) * 1442695041) & 0xFFFFFFFF
    h = ((h ^ (h >> 13)) * 1274126177) & 0xFFFFFFFF
    return ((h ^ (h >> 16)) & 0xFFFF) / 65535


@_compiled
def _noise(x: float, y: float, octaves: float) -> float:
    total, weight = 0.5, 0.5
    for octave in range(int(octaves)):
        s, t = x - np.floor(x), y - np.floor(y)
        s, t, salt = s * s * (3 - 2 * s), t * t * (3 - 2 * t), float(octave)
        upper = _hash(x, y, salt) * (1 - s) + _hash(x + 1, y, salt) * s
        lower = _hash(x, y + 1, salt) * (1 - s) + _hash(x + 1, y + 1, salt) * s
        total += weight * (upper * (1 - t) + lower * t - 0.5)
        x, y, weight = 1.7 * x - 1.1 * y + 5.2, 1.1 * x + 1.7 * y + 1.3, weight * 0.6
    return total


@_compiled
def _trace(
    solids: Array, ox: float, oy: float, oz: float, dx: float, dy: float, dz: float
) -> tuple[float, int, float, float, float]:
    """The distance to the nearest solid (or -1 for the ground, -2 for the sky), and its normal in its own axes."""
    nearest, found, nx, ny, nz = ((GROUND - oy) / dy, -1, 0.0, -1.0, 0.0) if dy > 1e-6 else (1e7, -2, 0.0, 0.0, 0.0)
    for i in range(len(solids)):
        px, py, pz = ox - solids[i, 1], oy - solids[i, 2], oz - solids[i, 3]
        hx, hy, hz = solids[i, 4], solids[i, 5], solids[i, 6]
        middle = -(px * dx + py * dy + pz * dz)
        miss = px * px + py * py + pz * pz - middle * middle
        if miss > hx * hx + hy * hy + hz * hz:
            continue
        c, s = solids[i, 7], solids[i, 8]
        px, pz, ex, ez = c * px - s * pz, s * px + c * pz, c * dx - s * dz, s * dx + c * dz
        if solids[i, 0] == _LEAVES:
            radius = hx * (0.75 + 0.5 * _noise(4 * (px + middle * ex) + i, 4 * (py + middle * dy), 2.0))
            distance = middle - np.sqrt(max(radius * radius - miss, 0.0))
            if miss < radius * radius and 0.05 < distance < nearest:
                nearest, found = distance, i
                nx, ny, nz = (px + distance * ex) / radius, (py + distance * dy) / radius, (pz + distance * ez) / radius
            continue
        enter, leave, ax, ay, az = 0.0, nearest, 0.0, 0.0, 0.0
        for face in range(8 if solids[i, 0] == _ROOF else 6):
            sign, axis = 1.0 - 2 * (face % 2), face // 2
            fx, fy, fz = sign * (axis == 0), sign * (axis == 1), sign * (axis == 2)
            offset = solids[i, 4 + axis % 3]
            if axis == 3:
                length = np.sqrt(hz * hz + 4 * hy * hy)
                fy, fz, offset = -hz / length, sign * 2 * hy / length, hy * hz / length
            slope = fx * ex + fy * dy + fz * ez + 1e-15
            distance = (offset - fx * px - fy * py - fz * pz) / slope
            if slope > 0:
                leave = min(leave, distance)
            elif distance > enter:
                enter, ax, ay, az = distance, fx, fy, fz
        if 1e-4 < enter < leave:
            nearest, found, nx, ny, nz = enter, i, ax, ay, az
    return nearest, found, nx, ny, nz


@_compiled
def _facade(u: float, v: float, salt: float, r: float, g: float, b: float) -> tuple[float, float, float]:
    """``u`` runs along the wall and ``v`` up from the ground."""
    column, storey = u / 2.4, v / 3
    x, y, luck = abs(u % 2.4 - 1.2), v % 3, _hash(column, storey, salt)
    low = 0.0 if storey < 1 and luck < 0.4 else 0.9
    if storey < 1 and 2.45 < y < 2.85 and x < 1.1 and luck < 0.7:  # a shop's sign
        ink = 150.0 * (_hash(u * 6, v * 8, salt) > 0.55) * (2.5 < y < 2.75)
        return 30 + ink + 80 * _hash(column, 1.0, salt + 1), 35 + ink + 45 * _hash(column, 2.0, salt), 45 + ink
    if x < 0.45 and low < y < 2.3:
        if low == 0:
            return 70 + 120 * luck, 52.0, 40.0
        if x < 0.035 or abs(y - 1.85) < 0.035:
            return 235.0, 232.0, 225.0
        glow = 120.0 if x > 0.5 - 0.45 * _hash(column, storey, salt + 7) else 70 * _noise(u + salt, v, 2.0)
        return 28 + glow, 42 + glow, 62 + glow
    if x < 0.55 and low - 0.12 < y < 2.4:
        return 240.0, 236.0, 226.0
    if x < 0.92 and 0.85 < y < 2.35 and luck > 0.5:  # shutters
        return 40 + 70 * _hash(salt, 0.0, 0.0), 86.0, 60 + 60 * _hash(salt, 1.0, 0.0)
    tone = 0.7 + 0.38 * _noise(0.8 * u + 9 * salt, 0.8 * v, 4.0) + 0.13 * _hash(u * 2 + int(v * 4) * 0.5, v * 4, salt)
    tone *= 0.72 if y < 0.1 or v < 0.5 else 1.0
    return r * tone, g * tone, b * tone


@_compiled
def _shade(solids: Array, origin: Array, rays: Array, colours: Array, depths: Array) -> None:
    for ray in range(len(rays)):
        dx, dy, dz = rays[ray, 0], rays[ray, 1], rays[ray, 2]
        distance, i, nx, ny, nz = _trace(solids, origin[0], origin[1], origin[2], dx, dy, dz)
        x, y, z, light = origin[0] + distance * dx, origin[1] + distance * dy, origin[2] + distance * dz, 1.0
        if i == -2:
            cloud = min(max(4 * (_noise(2.2 * dx / (0.3 - dy) + 3, 2.2 * dz / (0.3 - dy), 5.0) - 0.5), 0.0), 1.0)
            r, g, b = 160 + 110 * dy, 196 + 80 * dy, 228 + 20 * dy
            r, g, b = r + cloud * (232 - r), g + cloud * (232 - g), b + cloud * (232 - b)
        elif i == -1:
            along = x * 1.6 + 0.5 * np.floor(z * 2.2)
            tone = 0.55 + 0.25 * _hash(along, z * 2.2, 0.0) + 0.4 * _noise(x * 0.7, z * 0.7, 6.0)
            tone *= 0.7 if along % 1 < 0.05 or z * 2.2 % 1 < 0.07 else 1.0
            r, g, b = (
                (176 * tone, 128 * tone, 106 * tone)
                if x % 6 < 0.6 or z % 6 > 5.4
                else (186 * tone, 176 * tone, 160 * tone)
            )
        else:
            c, s, r, g, b = solids[i, 7], solids[i, 8], solids[i, 9], solids[i, 10], solids[i, 11]
            px, pz = x - solids[i, 1], z - solids[i, 3]
            u, v = c * px - s * pz + solids[i, 4] if abs(nx) < 0.9 else s * px + c * pz, GROUND - y
            if solids[i, 0] == _WALL:
                r, g, b = _facade(u, v, float(i), r, g, b)
            elif solids[i, 0] == _ROOF:
                light = (
                    0.7 + 0.3 * _hash(u * 3, v * 4, float(i)) + 0.3 * _noise(u + i, v, 2.0) - 0.2 * (v * 4 % 1 < 0.2)
                )
            elif solids[i, 0] == _LEAVES:
                light = 2.2 * _noise(5 * u + i, 5 * v, 3.0) - 0.1
            nx, nz = c * nx + s * nz, c * nz - s * nx
        if i > -2:
            lit = nx * _SUN[0] + ny * _SUN[1] + nz * _SUN[2]
            if (
                lit < 0
                or _trace(solids, x + 0.02 * nx, y + 0.02 * ny, z + 0.02 * nz, _SUN[0], _SUN[1], _SUN[2])[1] >= 0
            ):
                lit = 0.0
            r, g, b = r * light * (0.6 + 0.55 * lit), g * light * (0.62 + 0.5 * lit), b * light * (0.68 + 0.38 * lit)
        colours[ray, 0], colours[ray, 1], colours[ray, 2], depths[ray] = r, g, b, distance
