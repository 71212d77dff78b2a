"""Run a piece of work in a fresh process, for its time and peak memory."""

import multiprocessing
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil


@dataclass(frozen=True)
class Measured:
    """`gigabytes` is the peak of the process and all of its workers together."""

    value: Any
    seconds: float
    gigabytes: float


def measure(work: Callable[..., Any], *arguments: Any) -> Measured:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_watched, work, arguments).result()


def own_peak() -> float:
    """This process's, in gigabytes."""
    import resource

    if psutil.LINUX:  # Its ru_maxrss starts from the parent's.
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def _watched(work: Callable[..., Any], arguments: tuple[Any, ...]) -> Measured:
    me, finished, samples = psutil.Process(), threading.Event(), [0]

    def sample() -> None:
        while not finished.wait(0.1):
            try:
                samples.append(sum(p.memory_info().rss for p in [me, *me.children(recursive=True)]))
            except psutil.NoSuchProcess:
                continue

    threading.Thread(target=sample, daemon=True).start()
    began = time.perf_counter()
    value = work(*arguments)
    seconds = time.perf_counter() - began
    finished.set()
    # The sampler cannot run while a library holds the GIL, so the kernel's own peak counts too.
    return Measured(value, seconds, max(own_peak(), max(samples) / 1e9))
