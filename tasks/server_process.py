"""The process of a private Prefect server. It prints its port, and exits when its parent does."""

import os
import socket
import sys
import threading


def main() -> None:
    # Listening first lets the parent know the address at once; its requests wait until the server is up.
    listener = socket.create_server(("127.0.0.1", 0), backlog=128)
    port = listener.getsockname()[1]
    print(port, flush=True)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    # Prefect's default would let any web page open in the user's browser call this server.
    os.environ["PREFECT_SERVER_CORS_ALLOWED_ORIGINS"] = f"http://127.0.0.1:{port}"

    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(ephemeral=True, final=True)
    uvicorn.Server(uvicorn.Config(app, log_level="warning", access_log=False)).run([listener])


def _exit_with_parent() -> None:
    """The pipe closes however the parent ends, even by kill -9. The database is safe against a sudden exit."""
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(0)


if __name__ == "__main__":
    main()
