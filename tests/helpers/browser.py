"""What headless Chromium makes of a page."""

import html
import json
import re
import shutil
import subprocess

import pytest

_MEASURE = """<script>addEventListener("load", () => { document.body.dataset.seen = JSON.stringify({
  overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
  height: document.documentElement.scrollHeight,
  images: [...document.images].map(image => image.naturalWidth),
  tags: [...new Set([...document.querySelectorAll("*")].map(node => node.localName))],
  scripts: document.scripts.length - 1,
  headings: [...document.querySelectorAll("h2")].map(node => node.textContent),
  cells: [...document.querySelectorAll("td")].map(node => node.textContent),
  top: Math.max(...[...document.querySelectorAll("#headlines, #warnings")].map(n => n.getBoundingClientRect().bottom)),
  text: document.body.innerText,
})})</script>"""


def look_at(page, scratch, width=1100):
    """The page's own policy forbids scripts, so a copy without it is measured."""
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if chromium is None:
        pytest.skip("Chromium is not installed")
    copy = scratch / "measured.html"
    text = re.sub(r'<meta http-equiv="Content-Security-Policy"[^>]*>', "", page.read_text(encoding="utf-8"))
    copy.write_text(text.replace("</head>", f"{_MEASURE}</head>"), encoding="utf-8")
    offline = ["--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"]
    flags = ["--headless", "--no-sandbox", "--disable-gpu", f"--user-data-dir={scratch / 'profile'}", *offline]
    command = [chromium, *flags, f"--window-size={width},900", "--dump-dom", copy.as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=300).stdout
    return json.loads(html.unescape(re.search(r'<body data-seen="([^"]*)"', dom)[1]))
