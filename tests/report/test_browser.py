"""The report in Chromium, with names that as markup would run a script or fetch a file."""

import os
import shutil
import subprocess
from html import unescape
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import numpy as np
import pytest
from report.stored import SECONDS, SHELLS, Page, store

from spinprint.report import render

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="chromium is not on PATH")
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
]
# Protocols and folders cannot have a slash in their names.
NAME = "\"'><img src=fetched onerror=document.title='ran'> &amp; {0}"
FAMILY = "</title></svg></pre><script>document.title='ran'</script><td>" + NAME
# Added by the test alone: what the browser has laid out.
MEASURE = """<script>onload = () => document.body.dataset.seen = [
    [...document.images].filter(image => image.naturalWidth).length,
    [...document.querySelectorAll("path.line")].filter(line => line.getBBox().width).length,
    document.documentElement.scrollWidth <= innerWidth]</script>"""


def browse(html, profile):
    """The page as the browser holds it, and the paths that it asked this test's server for."""
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()
            self.wfile.write(html.encode() if self.path == "/" else b"")

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}/"
        command = [CHROMIUM, *FLAGS, f"--user-data-dir={profile}", "--dump-dom", address]
        run = subprocess.run(command, capture_output=True, check=True, timeout=120)
        server.shutdown()
    return Page(run.stdout.decode()), asked


@pytest.fixture(scope="module")
def html(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report") / NAME
    folder.mkdir()
    np.save(folder / "mask.npy", np.ones((4, 4, 4), bool))
    mask = {"kind": "mask", "file": str(folder / "mask.npy"), "voxel_um": 1}
    substrates = {FAMILY: mask | {"diffusivity_um2_ms": [1, 2]}}
    settings = {"walkers": 64, "time_steps": 50}
    return render(store(folder, substrates, {NAME: SHELLS}, {FAMILY: "00"}, **settings), SECONDS)


def unguarded(html):
    """Without the page's policy, which would hide a fault in its escaping."""
    assert "Content-Security-Policy" in html
    return html.replace("Content-Security-Policy", "none")


def test_names_stay_text_and_nothing_is_fetched(html, tmp_path):
    page, asked = browse(unguarded(html) + MEASURE, tmp_path)
    assert asked == ["/"]
    assert page.text.lstrip().startswith(f"{NAME}: a spinprint dictionary")
    assert page.row(FAMILY)[0] == "mask"
    assert page.row(NAME)[0] == "13"
    assert [tag for tag, _ in page.elements].count("script") == 1
    for _, attributes in page.elements:
        assert not any(name.startswith("on") for name in attributes)
        assert all(attributes.get(k, "#").startswith(("#", "data:")) for k in ("src", "href"))
    assert "url(" not in html and "@import" not in html
    # The mask's picture; two signals and one resolution curve; no sideways scrolling.
    assert page.having("data-seen", "1,3,true")


def test_the_browser_would_tell_if_names_were_markup(html, tmp_path):
    page, asked = browse(unescape(unguarded(html)), tmp_path)
    assert "/fetched" in asked
    assert page.text.lstrip().startswith("ran")
