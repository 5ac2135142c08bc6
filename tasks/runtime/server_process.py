"""The process of a private Prefect server. It prints its port, and exits when its parent does."""

import os
import socket
import sys
import threading
import time
from typing import TYPE_CHECKING, Any

import psutil

from .database import check_database
from .garbage import collect_less_often, long_lived
from .standing_server import is_alive, leave_note, prefect_home

if TYPE_CHECKING:
    import uvicorn

_PARENT_POLL_SECONDS = 0.25
_RECORDING_SECONDS = 0.1


def main(parent_id: str, ui_port: str | None = None) -> None:
    """Serve Prefect's API on the loopback address. With `ui_port`, also run its scheduler and UI."""
    threading.Thread(target=_exit_with, args=[psutil.Process(int(parent_id))], daemon=True).start()
    # Listening first lets the parent know the address at once; its requests wait until the server is up.
    listener = listen(int(ui_port or 0))
    port = listener.getsockname()[1]
    print(port, flush=True)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # the parent reads nothing after the port
    collect_less_often()

    home = prefect_home()
    home.mkdir(mode=0o700, parents=True, exist_ok=True)
    os.environ.update(
        PREFECT_SERVER_CORS_ALLOWED_ORIGINS=f"http://127.0.0.1:{port}",
        PREFECT_UI_ENABLED=str(bool(ui_port)),
        PREFECT_UI_API_URL="/api",
        PREFECT_UI_URL=os.environ.get("PREFECT_UI_URL", f"http://127.0.0.1:{port}/v2"),  # for links in notifications
        PREFECT_SERVER_UI_STATIC_DIRECTORY=str(home / "ui"),  # otherwise it is copied into site-packages
        PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT="false",
    )
    if ui_port:  # clear away the logs and figures of deleted runs; Prefect drops old events by default
        os.environ.setdefault("PREFECT_SERVER_SERVICES_DB_VACUUM_ENABLED", "events,orphans")
    else:  # only the UI lists the types of block, and saving a block registers its own
        os.environ.update(
            PREFECT_SERVER_REGISTER_BLOCKS_ON_START="false", PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION="false"
        )
    with long_lived():
        server = _server(port, lasting=bool(ui_port))
    server.run([listener])


def listen(port: int) -> socket.socket:
    """A listening socket on the loopback address, whose connections send what they are given at once."""
    listener = socket.create_server(("127.0.0.1", port), backlog=128)
    # Otherwise each reply's body waits 40 ms for its headers to be acknowledged.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _server(port: int, lasting: bool) -> "uvicorn.Server":
    """Prefect's application behind its guard. One that is `lasting` has a scheduler and a UI, and serves other runs."""
    import uvicorn
    from prefect.server.api import server as prefect_server

    from ..storage.locks import locked
    from .access.guard import Guarded, IdentifyingProtocol

    class Server(uvicorn.Server):
        """A server that starts up under a lock: two must not migrate one database at once."""

        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            with locked(prefect_home() / "blipflow-start.lock"):
                check_database()
                await super().startup(sockets)
            if lasting:
                leave_note(port)

    if not lasting:
        _record_promptly()
    app = prefect_server.create_app(ephemeral=not lasting)
    # Prefect's services ask for the running application this way, and would be built a second one.
    prefect_server.create_app = lambda *_, **__: app
    config = uvicorn.Config(
        Guarded(app), http=IdentifyingProtocol, proxy_headers=False, log_level="warning", access_log=False
    )
    return Server(config)


def _record_promptly() -> None:
    """A run waits for its last task to be recorded. Prefect's setting for that delay takes only whole seconds."""
    from prefect.server.services import task_run_recorder

    usual = task_run_recorder.consumer

    def prompt(*args: Any, **kwargs: Any) -> Any:
        return usual(*args, **kwargs | {"flush_every": _RECORDING_SECONDS})

    task_run_recorder.consumer = prompt


def _exit_with(parent: psutil.Process) -> None:
    """Exit once the parent has ended, even by kill -9.

    Waiting for a pipe to close would be prompter, but on Windows a thread that reads one can keep numpy from loading.
    """
    while is_alive(parent):
        time.sleep(_PARENT_POLL_SECONDS)
    os._exit(0)  # the database is safe against a sudden exit


if __name__ == "__main__":
    main(*sys.argv[1:])
