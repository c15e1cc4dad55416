import signal


def pytest_configure():
    """A shell starts background jobs deaf to Ctrl-C, which our children would inherit. Tests press it."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
