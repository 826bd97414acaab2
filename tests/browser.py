"""Headless Chromium, driven through its DevTools pipe. It opens local files only."""

import base64
import io
import json
import os
import shutil
import subprocess
from contextlib import closing, contextmanager
from itertools import count

import numpy as np
import pytest
from PIL import Image

NAMES = ("chromium", "chromium-browser", "google-chrome")
EXECUTABLE = next(filter(None, map(shutil.which, NAMES)), None) if os.name == "posix" else None
FLAGS = (
    "--headless --remote-debugging-pipe --use-angle=swiftshader --enable-unsafe-swiftshader --no-first-run "
    "--disable-quic --disable-background-networking --disable-component-update --disable-sync "
    "--force-color-profile=srgb --disable-accelerated-2d-canvas --disable-gpu-compositing"
)
DESKTOP = {"width": 1280, "height": 720, "deviceScaleFactor": 1, "mobile": False}
PHONE = {"width": 390, "height": 844, "deviceScaleFactor": 1.5, "mobile": True}
SETTLED = """new Promise((resolve) => {
  const check = () => requestAnimationFrame(document.querySelector("[aria-busy=true]") ? check : resolve);
  requestAnimationFrame(check);
})"""
SHIFT, CTRL = 8, 2  # as the protocol numbers them
devices = pytest.mark.parametrize("device", [DESKTOP, PHONE], ids=["desktop", "phone"])


@contextmanager
def started(profile):
    if not EXECUTABLE:
        pytest.skip("there is no Chromium")
    with closing(Browser(profile)) as browser:
        yield browser


class Browser:
    def __init__(self, profile):
        flags = [*FLAGS.split(), f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
        # It reads commands from descriptor 3, and answers on 4.
        command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", EXECUTABLE, *flags]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._numbers, self._received, self._session, self.events = count(1), b"", {}, []
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")

    def close(self):
        self._process.terminate()
        self._process.communicate()

    def call(self, method, **parameters):
        number = next(self._numbers)
        message = {"id": number, "method": method, "params": parameters} | self._session
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        self._process.stdin.flush()
        while (answer := self._next()).get("id") != number:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def _next(self):
        while b"\0" not in self._received:
            chunk = self._process.stdout.read1()
            assert chunk, "the browser has ended"
            self._received += chunk
        text, _, self._received = self._received.partition(b"\0")
        if "method" in (message := json.loads(text)):
            self.events.append(message)
        return message

    def open(self, path, device, scripts=True):
        self._has_scripts, self._is_mobile = scripts, device["mobile"]
        self.call("Emulation.setScriptExecutionDisabled", value=not scripts)
        self.call("Emulation.setDeviceMetricsOverride", **device)
        self.call("Emulation.setTouchEmulationEnabled", enabled=device["mobile"])
        self.events.clear()
        self.call("Page.navigate", url=path.as_uri())
        while not self.of_kind("Page.loadEventFired"):
            self._next()

    def of_kind(self, method):
        return [event["params"] for event in self.events if event["method"] == method]

    def complaints(self):
        errors = [each for each in self.of_kind("Log.entryAdded") if each["entry"]["level"] == "error"]
        return errors + self.of_kind("Runtime.exceptionThrown")

    def evaluate(self, expression):
        answer = self.call("Runtime.evaluate", expression=expression, awaitPromise=True, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def settle(self):
        if self._has_scripts:
            self.evaluate(SETTLED)
        assert self.complaints() == []

    def texts(self, selector):
        """Of the elements that are displayed."""
        self.settle()
        found = f"[...document.querySelectorAll({selector!r})]"
        return self.evaluate(f"{found}.filter((each) => each.checkVisibility()).map((each) => each.textContent)")

    def rectangle(self, selector):
        """Left, top, width and height on the screen."""
        self.settle()
        found = f"document.querySelector({selector!r}).getBoundingClientRect()"
        return np.array(self.evaluate(f"['x', 'y', 'width', 'height'].map((name) => {found}[name])"))

    def click(self, selector):
        """With the mouse, or on a phone with a finger."""
        self.evaluate(f"document.querySelector({selector!r}).scrollIntoView({{block: 'nearest'}})")
        left, top, width, height = self.rectangle(selector)
        middle = left + width / 2, top + height / 2
        self.point(*middle) if self._is_mobile else self.drag(middle, middle)

    def point(self, x, y):
        """The mouse hovers, and a finger taps."""
        if self._is_mobile:
            for kind, points in (("touchStart", [{"x": x, "y": y}]), ("touchEnd", [])):
                self.call("Input.dispatchTouchEvent", type=kind, touchPoints=points)
        else:
            self.call("Input.dispatchMouseEvent", type="mouseMoved", x=x, y=y)

    def screenshot(self):
        self.settle()
        data = self.call("Page.captureScreenshot", optimizeForSpeed=True)["data"]
        return np.asarray(Image.open(io.BytesIO(base64.b64decode(data))).convert("RGB"))

    def drag(self, start, end, modifiers=0):
        held = {"button": "left", "buttons": 1, "clickCount": 1, "modifiers": modifiers}
        for kind, (x, y) in (("mousePressed", start), ("mouseMoved", end), ("mouseReleased", end)):
            self.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, **held)

    def wheel(self, x, y, pixels, modifiers=0):
        self.call("Input.dispatchMouseEvent", type="mouseWheel", x=x, y=y, deltaX=0, deltaY=pixels, modifiers=modifiers)

    def touch(self, starts, ends):
        """One finger drags, and two pinch."""
        for kind, places in (("touchStart", starts), ("touchMove", ends), ("touchEnd", [])):
            points = [{"x": x, "y": y, "id": finger} for finger, (x, y) in enumerate(places)]
            self.call("Input.dispatchTouchEvent", type=kind, touchPoints=points)

    def press(self, *keys):
        for key in keys:
            self.call("Input.dispatchKeyEvent", type="keyDown", key=key)
