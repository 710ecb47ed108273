"""rlslab's requests to a tracking server: its login, a short timeout and brief retries.

MLflow has one login and one retry policy for the whole process, and that policy cannot tell a
busy server from a dead one. So rlslab's own requests are adjusted as MLflow sends them.
"""

import base64
import os
import random
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any
from urllib.parse import urlsplit

from rlslab.tracking.address import Address
from rlslab.tracking.scope import current

BUSY = (429, 503)
PAUSES = (0.25, 0.5, 1.0, 2.0, 2.0)
"""Seconds before each further try of a request to a busy server."""
_LONGEST_WAIT = 8.0
_TIMEOUT = 10


@cache
def adjust_requests() -> None:
    from mlflow.utils import rest_utils

    send = rest_utils._get_http_response_with_retries
    rest_utils._get_http_response_with_retries = partial(_request, send)


def _request(send: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    scope = current.get()
    if scope is None:
        return send(*arguments, **options)
    method, url, retries, backoff, jitter, codes, *_ = arguments
    if "MLFLOW_HTTP_REQUEST_MAX_RETRIES" not in os.environ:
        retries = 0
    if "MLFLOW_HTTP_REQUEST_TIMEOUT" not in os.environ:
        options["timeout"] = _TIMEOUT
    options.pop("raise_on_status", None)
    # Artifacts may lie on another host, which must not learn the login.
    is_own = _origin(url) == _origin(str(scope.address))
    if is_own and (authorization := _authorization(scope.address)):
        options["headers"] = {**options.get("headers", {}), "Authorization": authorization}
    once = partial(send, method, url, retries, backoff, jitter, codes, False, **options)
    try:
        response = _patiently(once, options.get("data"))
    except OSError:
        scope.status, scope.is_silent = None, is_own
        raise
    scope.status, scope.is_silent = response.status_code if is_own else None, False
    return response


def _patiently(send: Callable[[], Any], body: Any) -> Any:
    response, waited = send(), 0.0
    for pause in PAUSES:
        if response.status_code not in BUSY:
            break
        asked = response.headers.get("Retry-After", "")
        # The jitter keeps commands that were turned away together from returning together.
        pause = max(pause * random.SystemRandom().uniform(1, 1.2), _seconds(asked))
        if (waited := waited + pause) > _LONGEST_WAIT:
            break
        response.close()
        time.sleep(pause)
        if hasattr(body, "seek"):
            body.seek(0)
        response = send()
    return response


def _seconds(retry_after: str) -> float:
    return min(float(retry_after), _LONGEST_WAIT / 2) if retry_after.isdecimal() else 0.0


def _origin(url: str) -> tuple[str, str | None, int]:
    parts = urlsplit(url)
    return parts.scheme, parts.hostname, parts.port or (443 if parts.scheme == "https" else 80)


def _authorization(address: Address) -> str | None:
    if address.login is None:
        return None
    user, password = address.login
    password = password or os.environ.get("MLFLOW_TRACKING_PASSWORD", "")
    return f"Basic {base64.b64encode(f'{user}:{password}'.encode()).decode()}" if password else None
