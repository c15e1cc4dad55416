"""The sizes of NR's resource grid with the normal cyclic prefix (TS 38.211 4.2 to 4.4)."""

from prgsync.errors import InputError

SYMBOLS = 14
RB_SUBCARRIERS = 12
MAX_RB = 275
MAX_FIRST_RB = 2473
MAX_COMMON_RB = MAX_FIRST_RB + MAX_RB - 1
SUBCARRIER_SPACINGS_HZ = (15e3, 30e3, 60e3, 120e3)
FIRST_PORT = 1000  # Of the PDSCH's antenna ports.


def slots_per_frame(scs_hz: float) -> int:
    """Slots in a 10 ms radio frame. A spacing that NR's PDSCH does not have is an `InputError`."""
    if scs_hz not in SUBCARRIER_SPACINGS_HZ:
        raise InputError(f"scs_hz must be 15e3, 30e3, 60e3 or 120e3, not {scs_hz!r}")
    return round(10 * scs_hz / 15e3)
