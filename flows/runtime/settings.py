"""Prefect's settings for a quick question. `temporary_settings` would take long to read them all anew."""

from typing import Any

from prefect.context import SettingsContext, get_settings_context


def without_retries(timeout: float | None = None) -> SettingsContext:
    """Give Prefect's settings with no retries, and with this timeout in seconds for a request."""
    current = get_settings_context()
    parts: dict[str, Any] = {"client": current.settings.client.model_copy(update={"max_retries": 0})}
    if timeout:
        parts["api"] = current.settings.api.model_copy(update={"request_timeout": timeout})
    return SettingsContext(profile=current.profile, settings=current.settings.model_copy(update=parts))
