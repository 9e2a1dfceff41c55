"""The Ray driver: `python -m workers.driver SOCKET`, a child of the process that has the pool.

A Ray driver takes over signal handlers, prints, reads its settings from the environment once, and
calls exit(1) when it loses its cluster. In a process of its own none of that touches the caller.
"""

import asyncio
import os
import queue
import shutil
import signal
import sys
import threading
from contextlib import suppress
from multiprocessing.connection import Connection

from .messages import FAREWELL_SECONDS, Failed, Order, Request
from .pool import PoolError


def main() -> None:
    connection = Connection(int(sys.argv[1]))
    os.set_inheritable(connection.fileno(), False)
    request: Request = connection.recv()
    tasks: queue.SimpleQueue[Order] = queue.SimpleQueue()
    listener = threading.Thread(target=_listen, args=(connection, tasks, request))
    listener.start()
    try:
        _connect(request)
        asyncio.new_event_loop().run_until_complete(_serve(request, connection, tasks))
    except PoolError as error:
        message = str(error)
    except BaseException as error:
        message = f"Ray failed ({error!r}). Try again, or leave out --ray."
    with suppress(OSError):
        connection.send(Failed(message))
    listener.join()


def _listen(connection: Connection, tasks: queue.SimpleQueue[Order], request: Request) -> None:
    """Receive tasks until the pool's process is gone, however it ended, then leave nothing."""
    try:
        while order := connection.recv():
            tasks.put(order)
    finally:
        if request.is_client and (ray := sys.modules.get("ray")):
            # A client that just vanishes keeps its actors for 30 s, in case it comes back.
            farewell = threading.Thread(target=ray.shutdown, daemon=True)
            farewell.start()
            farewell.join(FAREWELL_SECONDS)
        shutil.rmtree(request.scratch, ignore_errors=True)
        os.killpg(0, signal.SIGKILL)


def _connect(request: Request) -> None:
    from . import cluster, local_ray

    if request.address == "local":
        local_ray.start(request.workers)
    else:
        cluster.connect(request.address)


async def _serve(request: Request, connection: Connection, tasks: queue.SimpleQueue[Order]) -> None:
    from .fleet import Fleet

    fleet = Fleet(request, connection.send)
    loop = asyncio.get_running_loop()

    def forward() -> None:
        while True:
            loop.call_soon_threadsafe(fleet.deliver, tasks.get())

    threading.Thread(target=forward, daemon=True).start()
    await fleet.serve()


if __name__ == "__main__":
    main()
