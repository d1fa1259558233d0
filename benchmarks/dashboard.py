"""What the dashboard costs: per window in preprocessing, per poll in the api, and per frame in Chromium.

    python benchmarks/dashboard.py [--beds 60] [--screenshot FILE]

It runs the demo on loopback, and needs Chromium on PATH and the `dev` extra.
"""

import argparse
import shutil
import signal
import subprocess
import sys
import time
import timeit
from functools import partial

import numpy as np
from playwright.sync_api import sync_playwright

from whosebeat.leads import STANDARD_LEADS
from whosebeat.signal.synthetic import simulate_ecg
from whosebeat.signal.windows import prepare_window
from whosebeat_services.base.sealing import use_keys
from whosebeat_services.contracts.messages import WindowInfo
from whosebeat_services.stores.beds import record_window

WATCHED_S = 20
FRAMES = """seconds => new Promise(done => {
    const times = [], next = now => times.push(now) && now - times[0] < seconds * 1000
        ? requestAnimationFrame(next) : done(times);
    performance.clearResourceTimings();
    requestAnimationFrame(next);
})"""
POLLS = "performance.getEntriesByType('resource').map(entry => entry.duration)"


def per_window():
    use_keys([bytes(32)])
    info = WindowInfo(
        stream_id="s", epoch=0, sequence=0, clock_jumps=0, start_s=0, end_s=10, end_us=0, claimed="p",
        ward="w", bed="1", received_us=time.time_ns() // 1000,
    )  # fmt: skip
    for leads, fs in ((("II", "V1"), 250), (STANDARD_LEADS, 500)):
        rec = simulate_ecg(1, 10, fs=fs, leads=leads)
        storing, filtering = (
            min(timeit.repeat(step, number=50, repeat=9)) / 50 * 1e6
            for step in (partial(record_window, info, rec, 1), partial(prepare_window, rec))
        )
        size = len(record_window(info, rec, 1)[0][2])
        print(f"{len(leads)} leads, {fs} Hz: {size} bytes, {storing:.0f} us (filtering: {filtering:.0f})")


def watch(page, label):
    session = page.context.new_cdp_session(page)
    session.send("Performance.enable", {"timeDomain": "threadTicks"})

    def busy_s():
        metrics = session.send("Performance.getMetrics")["metrics"]
        return next(metric["value"] for metric in metrics if metric["name"] == "TaskDuration")

    before_s = busy_s()
    gaps_ms = np.diff(page.evaluate(FRAMES, WATCHED_S))
    share, polls_ms = (busy_s() - before_s) / WATCHED_S, page.evaluate(POLLS)
    print(
        f"{label}: {1000 / gaps_ms.mean():.0f} frames/s, 99% within {np.percentile(gaps_ms, 99):.0f} ms, "
        f"longest {gaps_ms.max():.0f} ms, main thread {share:.0%}, median poll {np.median(polls_ms):.0f} ms"
    )


def in_browser(beds, screenshot):
    command = [sys.executable, "-m", "whosebeat_services", "demo", "--beds", str(beds - 1), "--speed", "0"]
    command += ["--duration", "120", "--stay", "180", "--port", "0", "--ingest-port", "0"]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo,
        sync_playwright() as playwright,
    ):
        try:
            links = (line.split()[1] for line in demo.stdout if line.startswith("Dashboard:"))
            _, link = next(links), next(links)
            options = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=options)
            page = browser.new_page(viewport={"width": 1920, "height": 1080})
            page.goto(link)
            page.locator(".trace path").nth(beds - 1).wait_for()
            watch(page, f"{beds} beds, moving")
            if screenshot:
                page.screenshot(path=screenshot)
            page.get_by_role("button", name="Hold traces still").click()
            watch(page, f"{beds} beds, still")
        finally:
            demo.send_signal(signal.SIGINT)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beds", type=int, default=60)
    parser.add_argument("--screenshot")
    arguments = parser.parse_args()
    per_window()
    in_browser(arguments.beds, arguments.screenshot)
