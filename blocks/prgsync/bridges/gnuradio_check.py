from prgsync.bridges.gnuradio.check import GnuRadioError, require_gnuradio

__all__ = ["GnuRadioError", "require_gnuradio"]
