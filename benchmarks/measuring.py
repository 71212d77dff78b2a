"""Run a piece of work in a fresh process, for its time and peak memory."""

import multiprocessing
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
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


def _watched(work: Callable[..., Any], arguments: tuple[Any, ...]) -> Measured:
    import resource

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
    own = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if psutil.MACOS else 1024)
    return Measured(value, seconds, max(own, *samples) / 1e9)
