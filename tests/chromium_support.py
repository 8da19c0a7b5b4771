"""Drive headless Chromium on local files, through the DevTools protocol on a pair of pipes."""

import base64
import json
import os
import select
import subprocess
import sys
from contextlib import contextmanager

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--remote-debugging-pipe",
    "--window-size=1100,1000",
]
TIMEOUT_S = 180
# Chromium reads commands from descriptor 3 and answers on 4.
LAUNCH = """
import os, sys
os.dup2(0, 3), os.dup2(1, 4), os.dup2(2, 1)
os.execv(sys.argv[1], sys.argv[1:])
"""


class Tab:
    def __init__(self, process):
        self.process, self.buffer, self.count, self.events, self.session = process, b"", 0, [], {}
        target = self.send("Target.createTarget", url="about:blank")
        self.session = self.send("Target.attachToTarget", **target, flatten=True)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.send(f"{domain}.enable")
        offline = {"offline": True, "latency": 0, "downloadThroughput": 0, "uploadThroughput": 0}
        self.send("Network.emulateNetworkConditions", **offline)

    def _receive(self):
        while b"\0" not in self.buffer:
            assert select.select([self.process.stdout], [], [], TIMEOUT_S)[0], "Chromium is silent"
            chunk = os.read(self.process.stdout.fileno(), 1 << 20)
            assert chunk, "Chromium ended"
            self.buffer += chunk
        message, _, self.buffer = self.buffer.partition(b"\0")
        self.events.append(json.loads(message))
        return self.events[-1]

    def send(self, method, **params):
        self.count += 1
        command = {"id": self.count, "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(command).encode() + b"\0")
        self.process.stdin.flush()
        while (answer := self._receive()).get("id") != self.count:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def open(self, path):
        self.events.clear()
        self.send("Page.navigate", url=path.resolve().as_uri())
        while not self._told("Page.loadEventFired"):
            self._receive()

    def run(self, expression):
        """The value of a JavaScript expression, once the page has drawn what was pending."""
        frame = "await new Promise(requestAnimationFrame);"
        script = f"(async () => {{ {frame} {frame} return ({expression}); }})()"
        answer = self.send(
            "Runtime.evaluate", expression=script, awaitPromise=True, returnByValue=True
        )
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def wait_for(self, expression):
        assert any(self.run(expression) for _ in range(600)), expression

    def drag(self, selector, start, stop):
        """Press, move and release the mouse. Places are shares of the element's box."""
        element = f"document.querySelector('{selector}')"
        self.run(f"{element}.scrollIntoView({{block: 'center'}})")
        box = self.run(f"{element}.getBoundingClientRect().toJSON()")
        for kind, (x, y) in (("Pressed", start), ("Moved", stop), ("Released", stop)):
            place = {"x": box["x"] + x * box["width"], "y": box["y"] + y * box["height"]}
            mouse = {"type": f"mouse{kind}", "button": "left", "clickCount": 1}
            self.send("Input.dispatchMouseEvent", **mouse, **place)

    def canvas(self, selector):
        """What a canvas shows, as a PNG file's bytes."""
        address = self.run(f"document.querySelector('{selector}').toDataURL()")
        return base64.b64decode(address.partition(",")[2])

    def _told(self, *methods):
        return [event["params"] for event in self.events if event.get("method") in methods]

    @property
    def console(self):
        """Every exception, console message and browser complaint since the page was opened."""
        return self._told("Runtime.exceptionThrown", "Runtime.consoleAPICalled", "Log.entryAdded")

    @property
    def requests(self):
        urls = [event["request"]["url"] for event in self._told("Network.requestWillBeSent")]
        return [url for url in urls if not url.startswith("data:")]


@contextmanager
def open_tab(program, profile):
    as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
    command = [
        sys.executable,
        "-c",
        LAUNCH,
        program,
        *FLAGS,
        *as_root,
        f"--user-data-dir={profile}",
    ]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, **pipes) as process:
        try:
            yield Tab(process)
        finally:
            process.terminate()
