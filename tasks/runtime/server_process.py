"""The process of a private Prefect server. It prints its port, and exits when its parent does."""

import os
import socket
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil

from .garbage import collect_less_often

_PARENT_POLL_SECONDS = 0.25


def main(parent_id: str, ui_port: str | None = None) -> None:
    """Serve Prefect's API on the loopback address. With `ui_port`, also run its scheduler and UI."""
    threading.Thread(target=_exit_with, args=[psutil.Process(int(parent_id))], daemon=True).start()
    # Listening first lets the parent know the address at once; its requests wait until the server is up.
    listener = socket.create_server(("127.0.0.1", int(ui_port or 0)), backlog=128)
    port = listener.getsockname()[1]
    print(port, flush=True)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # the parent reads nothing after the port
    collect_less_often()

    home = Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser()
    home.mkdir(mode=0o700, parents=True, exist_ok=True)
    os.environ.update(
        PREFECT_SERVER_CORS_ALLOWED_ORIGINS=f"http://127.0.0.1:{port}",
        PREFECT_UI_ENABLED=str(bool(ui_port)),
        PREFECT_UI_API_URL="/api",
        PREFECT_UI_URL=os.environ.get("PREFECT_UI_URL", f"http://127.0.0.1:{port}/v2"),  # for links in notifications
        PREFECT_SERVER_UI_STATIC_DIRECTORY=str(home / "ui"),  # otherwise it is copied into site-packages
        PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT="false",
    )

    import uvicorn
    from prefect.server.api.server import create_app

    from ..storage.locks import locked
    from .access.guard import Guarded, IdentifyingProtocol

    class Server(uvicorn.Server):
        """A server that starts up under a lock: two must not migrate one database at once."""

        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            with locked(home / "blipflow-start.lock"):
                await super().startup(sockets)

    app = Guarded(create_app(ephemeral=not ui_port, final=True))
    config = uvicorn.Config(app, http=IdentifyingProtocol, proxy_headers=False, log_level="warning", access_log=False)
    Server(config).run([listener])


def _exit_with(parent: psutil.Process) -> None:
    """Exit once the parent has ended, even by kill -9.

    Waiting for a pipe to close would be prompter, but on Windows a thread that reads one can keep numpy from loading.
    """
    with suppress(psutil.NoSuchProcess):
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_PARENT_POLL_SECONDS)
    os._exit(0)  # the database is safe against a sudden exit


if __name__ == "__main__":
    main(*sys.argv[1:])
