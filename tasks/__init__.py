"""Prefect tasks that load, call and store; and the reading, storing and reporting behind them."""

import os

# Prefect's analytics start when it is imported, and every module that imports it passes through here first.
os.environ.update(
    DO_NOT_TRACK="1",
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY="false",
    PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS="false",
    GX_ANALYTICS_ENABLED="false",
)

__all__: list[str] = []
