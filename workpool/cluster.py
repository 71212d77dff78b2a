"""A connection to a Dask scheduler, in which every wait has an end."""

import asyncio
import logging
import threading
import uuid
import warnings
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from typing import Any, TypeVar

from workpool.errors import PoolError

Value = TypeVar("Value")

CLOSE_SECONDS = 2.0
DASK_LOGGERS = "distributed", "distributed.client", "distributed.gc", "tornado.application"


class Cluster:
    """Dask's client runs on a thread of its own, so the caller may have an event loop too."""

    def __init__(self, address: str, most_workers: int | None, wait_seconds: float) -> None:
        self.address, self.most_workers, self.wait_seconds = address, most_workers, wait_seconds
        self._client: Any = None
        self._quiet = ExitStack()
        self._loop = asyncio.new_event_loop()
        # A lost connection is reported once, as a PoolError.
        self._loop.set_exception_handler(lambda loop, context: None)
        self._thread = threading.Thread(target=self._serve, name="workpool", daemon=True)
        self._thread.start()

    @property
    def connected(self) -> bool:
        return self._client is not None and self._client.status == "running"

    def open(self, wanted: int) -> None:
        """Connect. There is work for `wanted` workers."""
        import distributed  # noqa: F401  It sets its loggers' levels when imported.

        for logger in map(logging.getLogger, DASK_LOGGERS):
            self._quiet.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        try:
            self._call(self._connect())
        except Exception as error:
            raise self._unreachable(error) from None

    def workers(self, wanted: int) -> list[str]:
        """The addresses of those that take tasks now."""

        async def running() -> list[str]:
            return list(await self._client.scheduler.ncores_running())

        try:
            if self.connected:
                return self._call(running())
        except Exception as error:
            if self.connected and not isinstance(error, OSError):
                raise
        raise self.lost()

    def submit(self, worker: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """Dask's future of a call on that worker, which keeps the value until it is released."""

        async def send() -> Any:
            key = f"workpool-{uuid.uuid4().hex}"
            return self._client.submit(function, *arguments, key=key, workers=[worker])

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            try:
                return self._call(send())
            except Exception as error:
                if self.connected and not isinstance(error, OSError):
                    raise
        raise self.lost()

    def fetch(self, future: Any) -> Future[bytes]:
        async def value() -> bytes:
            return await future

        return asyncio.run_coroutine_threadsafe(value(), self._loop)

    def interrupt(self) -> None:
        """Stop the running tasks, where that can be done. Dask cannot stop a worker's thread."""

    def close(self) -> None:
        closing = asyncio.run_coroutine_threadsafe(self._disconnect(), self._loop)
        closing.add_done_callback(lambda _: self._loop.call_soon_threadsafe(self._loop.stop))
        # The garbage collector may close a pool from any thread.
        if threading.current_thread() is not self._thread:
            self._thread.join(CLOSE_SECONDS)
            closing.cancel()
            self._thread.join(CLOSE_SECONDS)
        self._quiet.close()

    def lost(self) -> PoolError:
        return PoolError(
            f"The scheduler at {self.address} stopped answering. "
            "Check that it is still running, and run again."
        )

    def deserted(self) -> PoolError:
        return PoolError(
            f"The scheduler at {self.address} has had no workers for {self.wait_seconds:g} s, "
            f"or only ones paused for lack of memory. Start some with `dask worker {self.address}`"
            ", and run again."
        )

    def _unreachable(self, error: Exception) -> PoolError:
        if isinstance(error, OSError):
            return PoolError(
                f"No Dask scheduler answered at {self.address} within {self.wait_seconds:g} s. "
                "Check the address and the firewall, and that `dask scheduler` is running there."
            )
        return PoolError(
            f"Cannot use the scheduler {self.address!r}: {str(error).rstrip('.')}. "
            "Give the address that `dask scheduler` prints, such as tcp://10.0.0.5:8786."
        )

    async def _connect(self) -> None:
        from distributed import Client
        from distributed.comm import get_address_host_port

        # Given no address, Dask would start a cluster or take one from its own settings.
        if not isinstance(self.address, str) or not self.address.strip():
            raise ValueError("that is not an address")
        host, port = get_address_host_port(self.address)
        if not (host and 0 < port < 2**16):
            raise ValueError("it needs a host, and a port from 1 to 65535")
        self._client = Client(
            self.address, timeout=self.wait_seconds, asynchronous=True, set_as_default=False
        )
        await self._client

    async def _disconnect(self) -> None:
        if self._client is not None:
            with suppress(Exception):
                await self._client.close()

    def _call(self, work: Coroutine[Any, Any, Value]) -> Value:
        running = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return running.result(self.wait_seconds)
        finally:
            running.cancel()

    def _serve(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            asyncio.set_event_loop(self._loop)
            runner.get_loop().run_forever()
