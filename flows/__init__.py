"""Prefect flows. Wiring only."""

import qxflow.tasks  # noqa: F401 (turns Prefect's telemetry off before anything here imports it)
