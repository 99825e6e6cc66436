"""The private Prefect server: python -m qxflow.flows.runtime.server_process PARENT [PORT].

It prints its address, and ends with the process that started it, even one that was killed. With a port it
also runs the scheduler and the UI.
"""

import gc
import os
import socket
import sys
import threading
from contextlib import suppress
from pathlib import Path


def _end_with_parent() -> None:
    if sys.platform == "win32":  # there a thread that waits on a pipe makes NumPy hang as it loads
        import _winapi

        with suppress(OSError):
            parent = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, int(sys.argv[1]))
            _winapi.WaitForSingleObject(parent, _winapi.INFINITE)
    else:
        while os.read(sys.stdin.fileno(), 1024):
            pass
    os._exit(0)  # SQLite keeps what was committed, and nobody is left to wait for a graceful stop


def main() -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    gc.set_threshold(200_000)  # for a quicker start
    serving = len(sys.argv) > 2
    listener = socket.create_server(("127.0.0.1", int(sys.argv[2]) if serving else 0))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each answer waits 40 ms
    origin = f"http://127.0.0.1:{listener.getsockname()[1]}"
    print(origin, flush=True)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    os.environ |= {"PREFECT_API_URL": f"{origin}/api", "PREFECT_SERVER_CORS_ALLOWED_ORIGINS": origin}

    import uvicorn
    from filelock import FileLock
    from prefect.server.api.server import create_app
    from prefect.settings import get_current_settings

    home = Path(get_current_settings().home)

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            with FileLock(home / "qxflow-server.lock"):  # two first starts would both migrate the database
                await super().startup(sockets)

    app = create_app(ephemeral=not serving, final=True)
    Server(uvicorn.Config(app, log_level="warning", access_log=False)).run([listener])
    os._exit(1)


if __name__ == "__main__":
    main()
