import math

import pytest

from prgsync import Flowgraph, InputError, MseProbe, NrChannel, NrSource, sweep_bler
from prgsync.experiments.bler import needed_snr_db, print_needed_snr


@pytest.mark.parametrize(
    ("blers", "wanted"),
    [
        ((1, 0.01), 0.5),
        ((1, 0.2, 0), 1.5),
        ((0.5, 0.1, 0.1), 1),
        ((1, 0.05, 1, 0.01), 2.5),
        ((1, 0.5), math.nan),
        ((0.05, 0), math.nan),
        ((1, 0, 0.5), math.nan),
    ],
)
def test_the_needed_snr_is_interpolated_and_never_extrapolated(blers, wanted):
    assert needed_snr_db(enumerate(blers)) == pytest.approx(wanted, nan_ok=True)


def test_the_saving_is_against_per_prg_lmmse(capsys):
    curves = {"single": (1, 1, 0.01), "auto": (1, 0.01, 0), "bad": (1, 1, 1)}
    print_needed_snr([dict(method=m, snr_db=n, bler=b) for m in curves for n, b in enumerate(curves[m])])
    assert "single 1.50 0.00 auto 0.50 1.00 bad - - A dash" in " ".join(capsys.readouterr().out.split())


def test_a_sweep_needs_its_probe():
    with pytest.raises(InputError, match="BlerProbe"):
        sweep_bler(Flowgraph().connect(NrSource(), NrChannel(), MseProbe()), [0])
