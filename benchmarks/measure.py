"""Measurements that the benchmarks share."""

import ctypes
import gc
import os
import platform
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import psutil


@dataclass
class Peak:
    """Resident memory, in bytes."""

    start: int
    highest: int

    @property
    def above_start(self) -> int:
        return self.highest - self.start


@contextmanager
def peak_memory() -> Iterator[Peak]:
    """The process's highest resident memory: the kernel's own mark on Linux, elsewhere sampled."""
    gc.collect()
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)  # or memory freed earlier would be reused unseen
    process = psutil.Process()
    peak = Peak(process.memory_info().rss, 0)
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        with _sampling(process, peak):
            yield peak
    else:
        yield peak
        status = Path("/proc/self/status").read_text()
        peak.highest = 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status)[0])


@contextmanager
def _sampling(process: psutil.Process, peak: Peak) -> Iterator[None]:
    done = threading.Event()

    def watch() -> None:
        while not done.wait(0.002):
            peak.highest = max(peak.highest, process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


def machine(*packages: str) -> str:
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", *packages))
    return (
        f"{os.cpu_count()} cores, {platform.machine()} {platform.system()}, "
        f"Python {platform.python_version()}, {versions}"
    )
