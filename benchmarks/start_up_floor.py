"""The least that any such pipeline pays: a private Prefect server, the imports, and 30 empty tasks."""

import os
import socket
import subprocess
import sys
import time
from contextlib import suppress

with socket.create_server(("127.0.0.1", 0)) as listener:
    port = listener.getsockname()[1]
api = f"http://127.0.0.1:{port}/api"
os.environ.update(
    PREFECT_API_URL=api,
    DO_NOT_TRACK="1",
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY="false",
    PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS="false",
)
start = ["-m", "prefect", "server", "start", "--host", "127.0.0.1", "--port", str(port), "--no-ui"]
server = subprocess.Popen([sys.executable, *start])
try:
    import great_expectations  # noqa: F401
    import httpx
    from prefect import flow, task

    with httpx.Client(trust_env=False) as client:
        while server.poll() is None:
            with suppress(httpx.TransportError):
                if client.get(f"{api}/health").is_success:
                    break
            time.sleep(0.05)

    @task
    def nothing(number: int) -> int:
        return number

    @flow
    def floor() -> None:
        nothing.map(range(30)).result()

    floor()
finally:
    server.kill()
    server.wait()
os._exit(0)  # the exit handlers would wait for the server that is gone
