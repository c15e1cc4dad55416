"""Optional peers that tests run against."""

import importlib
import os

import pytest


def need(module):
    """Import `module`, or skip the test. A package listed in PRGSYNC_REQUIRE fails instead of skipping."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        if module.partition(".")[0] in os.environ.get("PRGSYNC_REQUIRE", "").split():
            raise
        pytest.skip(f"needs {module}: {error}", allow_module_level=True)
