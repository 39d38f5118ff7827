"""A class on one server: EEGNL_DATA=FOLDER python benchmarks/classroom.py

`eegnl serve` shows 12 DTU listeners, or with --simulated the simulated speech study. All visitors
open the TRF explorer at the same moment. Each then moves the regularization slider to a random one
of its 81 stops, 2 to 4 s after its last update, for a minute. With --hog, one more visitor keeps
the server busy with model ladders meanwhile.

An update runs from sending the move until the reply that redraws the page has arrived. The visitors
speak the browser's protocol but draw nothing, and share the cores with the server.
"""

import argparse
import asyncio
import random
import re
import sys
import time
from itertools import count
from pathlib import Path

import numpy as np
import psutil
from measure import machine

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests import browser
from tests.visitors import Visitor

TARGET_MS, TARGET_MB = 500, 2000
DRAWN = "eegnl.fit_trf(study"


async def attend(url: str) -> tuple[Visitor, float]:
    start, visitor = time.perf_counter(), await Visitor().open(f"{url}/trf")
    await visitor.hear(DRAWN, 0)
    return visitor, time.perf_counter() - start


async def explore(visitor: Visitor, seed: int, seconds: float, stops: int) -> list[float]:
    rng, end, times, last = random.Random(seed), time.perf_counter() + seconds, [], None
    while time.perf_counter() < end:
        await asyncio.sleep(rng.uniform(2, 4) if times else rng.uniform(0, 3))
        places = (round(at, 4) for at in np.linspace(-4, 4, stops).tolist())
        choices = {at: float(f"{10**at:.3g}") for at in places}
        at = rng.choice([at for at, alpha in choices.items() if alpha not in (last, 1)])
        last = choices[at]
        times.append(await visitor.move("Regularization", at, f"alpha={last!r})"))
    return times


async def hog(url: str) -> None:
    for number in count():
        visitor = await Visitor().open(f"{url}/ladder?tmax={0.4 + 0.02 * number:.2f}")
        try:
            await visitor.hear("eegnl.compare(study", 0)
        finally:
            await visitor.close()


def megabytes(server: psutil.Process, field: str = "VmRSS") -> float:
    status = Path(f"/proc/{server.pid}/status").read_text()
    return int(re.findall(rf"{field}:\s*(\d+)", status)[0]) * 1024 / 1e6


async def lesson(url: str, server: psutil.Process, given: argparse.Namespace) -> bool:
    before = megabytes(server)
    visitors, waits = zip(
        *await asyncio.gather(*(attend(url) for _ in range(given.visitors))), strict=True
    )
    busy = asyncio.create_task(hog(url)) if given.hog else None
    each = (explore(one, seed, given.seconds, given.stops) for seed, one in enumerate(visitors))
    times = 1000 * np.concatenate(await asyncio.gather(*each))
    if busy and not busy.cancel():
        busy.result()
    errors, peak = sum(len(one.errors) for one in visitors), megabytes(server, "VmHWM")
    median, slow = np.percentile(times, [50, 95])
    print(f"First view: median {np.median(waits):.1f} s, last {max(waits):.1f} s")
    print(f"{len(times)} updates: median {median:.0f} ms, 95% within {slow:.0f}; {errors} errors")
    print(f"Memory: {before:.0f} MB idle, {megabytes(server):.0f} at the end, {peak:.0f} at most")
    await asyncio.gather(*(one.close() for one in visitors))
    if given.linger:
        await asyncio.sleep(given.linger)
        print(f"{given.linger:g} s after the pages closed: {megabytes(server):.0f} MB")
    return not errors and median < TARGET_MS and peak < TARGET_MB


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--visitors", type=int, default=30)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--stops", type=int, default=81, help="8001 makes nearly every fit new")
    parser.add_argument("--linger", type=float, default=0, help="seconds to watch after closing")
    parser.add_argument("--simulated", action="store_true")
    parser.add_argument("--hog", action="store_true")
    given = parser.parse_args()
    print(machine("eegnl", "panel", "bokeh"))
    with browser.eegnl_serve("--dataset", "speech" if given.simulated else "dtu") as url:
        (server,) = psutil.Process().children()
        return int(not asyncio.run(lesson(url, server, given)))


if __name__ == "__main__":
    sys.exit(main())
