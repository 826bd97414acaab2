"""A train before a fixed camera and a page on a screen, with their true positions."""

from functools import cache

import cv2
import numpy as np

WIDTH, HEIGHT = 320, 240
CARRIAGE, CARRIAGES, ROOF, TRAIN_HEIGHT = 200, 5, 80, 80
LENGTH = CARRIAGE * CARRIAGES
HEADER, FOOTER = 30, 22
RED, GREEN, BLUE, PINK = (255, 0, 0), (0, 255, 0), (0, 0, 255), (255, 0, 255)


def texture(seed, width, height, contrast=30):
    noise = cv2.GaussianBlur(np.random.default_rng(seed).standard_normal((height, width)), (0, 0), 2)
    return (120 + contrast * noise / noise.std())[..., None].repeat(3, axis=2).clip(0, 255)


def write(image, text, x, y, colour, size=0.45):
    cv2.putText(image, text, (x, y), cv2.FONT_HERSHEY_SIMPLEX, size, colour, 1, cv2.LINE_AA)


def patches(image, colour):
    """The boxes, as x, y, width, height and area, of the patches of a pure colour."""
    near = np.abs(image.astype(int) - colour).max(axis=2) < 70
    boxes = cv2.connectedComponentsWithStats(near.astype(np.uint8))[2][1:]
    return boxes[boxes[:, 4] > 15]


@cache
def train(length=LENGTH):
    """RGBA. Its windows repeat every 25 pixels, and each carriage has a number and one red door."""
    body = np.dstack([texture(1, length, TRAIN_HEIGHT, 2) + 40, np.full((TRAIN_HEIGHT, length), 255)]).astype(np.uint8)
    for left in range(0, length, CARRIAGE):
        body[:, left : left + 5, :3] = 20
        for x in range(left + 10, left + CARRIAGE - 40, 25):
            body[12:30, x : x + 16, :3] = 40
        body[14:60, left + 170 : left + 190, :3] = RED
        write(body, f"{left * 7919 % 99991:05} Line", left + 20 + left % 37, 55, (0, 0, 0, 255))
        for x in (left + 30, left + 150):
            cv2.circle(body, (x, 70), 8, (10, 10, 10, 255), -1)
    body[..., 3] = 255
    return body


def passing(noses, degrees=0.0, shake=0.0, post=None, length=LENGTH):
    """Frames with the train's left end at each x of ``noses``, and each frame's 2 x 3 map from the train."""
    rng, margin = np.random.default_rng(0), 20
    background = texture(2, WIDTH + 2 * margin, HEIGHT + 2 * margin).astype(np.float32)
    frames, maps = [], []
    for index, nose in enumerate(noses):
        camera = cv2.getRotationMatrix2D((WIDTH / 2, HEIGHT / 2), degrees + 0.15 * shake * np.sin(index / 3), 1)
        camera[:, 2] += shake * np.sin([index / 4, index / 2.5])
        to_train, to_background = (camera @ [[1, 0, x], [0, 1, y], [0, 0, 1]] for x, y in ((nose, ROOF), (-20, -20)))
        layer = cv2.warpAffine(train(length).astype(np.float32), to_train, (WIDTH, HEIGHT))
        frame = cv2.warpAffine(background, to_background, (WIDTH, HEIGHT)) * (1 - layer[..., 3:] / 255) + layer[..., :3]
        if post is not None:
            frame[:, post : post + 14] = GREEN
        frames.append((frame + rng.integers(-2, 3, (HEIGHT, WIDTH, 1))).clip(0, 255).astype(np.uint8))
        maps.append(to_train)
    return frames, maps


@cache
def page(rows="text"):
    """Lines of random words, or a list whose rows differ only in their number."""
    rng, image = np.random.default_rng(3), np.full((1000, WIDTH, 3), 248, np.uint8)
    for number, y in enumerate(range(16, len(image), 20)):
        if rows == "text":
            words = ("".join(rng.choice(list("abcdeghiklmnorstu"), rng.integers(2, 8))) for _ in range(9))
            write(image, " ".join(words), 6, y, (20, 30, 70))
        else:
            write(image, f"Order {number:02}   waiting   [ open ]", 20, y, (20, 20, 20))
            image[y + 3] = 215
    return image


def screen(top, rows="text", bars=True, floating=False):
    """The page from row ``top``, between a blue and a red bar, and perhaps under a button and a scroll bar."""
    frame = page(rows)[top : top + HEIGHT].copy()
    if bars:
        frame[:HEADER], frame[-FOOTER:] = BLUE, RED
        write(frame, "Home   News   Search", 10, 20, (255, 255, 255))
        write(frame, "Back   Share   More", 10, HEIGHT - 7, (255, 255, 255))
    if floating:
        cv2.circle(frame, (250, 150), 14, PINK, -1)
        thumb = HEADER + top * 150 // 760
        frame[thumb : thumb + 36, -9:-3] = GREEN
    return frame
