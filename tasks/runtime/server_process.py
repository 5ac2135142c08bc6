"""The process of a private Prefect server. It prints its port, and exits when its parent does."""

import os
import socket
import sys
import threading
from pathlib import Path

from .garbage import collect_less_often


def main(ui_port: str | None = None) -> None:
    """Serve Prefect's API on the loopback address. With `ui_port`, also run its scheduler and UI."""
    # Listening first lets the parent know the address at once; its requests wait until the server is up.
    listener = socket.create_server(("127.0.0.1", int(ui_port or 0)), backlog=128)
    port = listener.getsockname()[1]
    print(port, flush=True)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # the parent reads nothing after the port
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    collect_less_often()

    # Prefect's default would let any web page open in the user's browser call this server.
    os.environ["PREFECT_SERVER_CORS_ALLOWED_ORIGINS"] = f"http://127.0.0.1:{port}"
    home = Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser()
    os.environ.update(
        PREFECT_UI_ENABLED=str(bool(ui_port)),
        PREFECT_UI_API_URL="/api",
        PREFECT_SERVER_UI_STATIC_DIRECTORY=str(home / "ui"),  # otherwise it is copied into site-packages
        PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT="false",
    )

    import uvicorn
    from filelock import FileLock
    from prefect.server.api.server import create_app

    class Server(uvicorn.Server):
        """A server that starts up under a lock: two must not migrate one database at once."""

        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            with FileLock(home / "blipflow-start.lock"):
                await super().startup(sockets)

    app = create_app(ephemeral=not ui_port, final=True)
    config = uvicorn.Config(app, log_level="warning", access_log=False)
    Server(config).run([listener])


def _exit_with_parent() -> None:
    """Exit when standard input closes, which it does however the parent ends, even by kill -9."""
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(0)  # the database is safe against a sudden exit


if __name__ == "__main__":
    main(*sys.argv[1:])
