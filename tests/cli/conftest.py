from unittest import mock

import pytest

from prgsync.sync import method_names


@pytest.fixture(autouse=True)
def only_built_in_methods():
    """Scripts register methods for the whole process, so give each test its own list."""
    with mock.patch.dict(method_names.registered, clear=True):
        yield
