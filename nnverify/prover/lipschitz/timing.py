"""Log the work around a plan as its steps are logged, so that `--verbose` accounts for all of the time."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

_log = logging.getLogger(__name__)


@contextmanager
def logged(name: str) -> Iterator[None]:
    began = time.monotonic()
    yield
    _log.info("%s, %.2f s", name, time.monotonic() - began)
