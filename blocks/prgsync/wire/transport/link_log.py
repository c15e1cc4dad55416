"""Warnings about a link that do not flood the log."""

import logging
import re
import time

_log = logging.getLogger("prgsync")
_KINDS = 16
_PAUSE_S = 30.0


class LinkLog:
    """Logs the first warning of each kind at once, and after that one warning every 30 seconds."""

    def __init__(self, address: str) -> None:
        self.address = address
        self._seen: set[str] = set()
        self._last = 0.0

    def warn(self, text: str) -> None:
        """Log `text` after the address. Texts that differ only in numbers and quotations are of one kind."""
        kind, now = re.sub(r"\d+|['\"].*", "", text[:120]), time.monotonic()
        if kind not in self._seen and len(self._seen) < _KINDS:
            self._seen.add(kind)
        elif now < self._last + _PAUSE_S:
            return
        self._last = now
        self.report(text)

    def report(self, text: str) -> None:
        """Log `text` whatever came before."""
        _log.warning("%s: %s", self.address, text[:400])
