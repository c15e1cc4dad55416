import csv
import re

import numpy as np
import pytest

from peers import need
from prgsync import (
    BlerProbe,
    Flowgraph,
    InputError,
    MseProbe,
    NrChannel,
    NrSource,
    Pdsch,
    PerfectCsi,
    SionnaLeastSquares,
    SoftDemapper,
    TransportDecoder,
    TransportEncoder,
)
from prgsync.cli.main import main
from prgsync.experiments import figures

phy, torch = need("sionna.phy"), need("torch")


def test_the_slot_is_the_one_that_sionnas_transmitter_sends():
    """For one codeword the uplink has the downlink's coding, scrambling and mapping."""
    config = phy.nr.PUSCHConfig(num_layers=2, num_antenna_ports=2, n_rnti=77)
    config.carrier.n_size_grid, config.carrier.n_cell_id, config.tb.mcs_index = 4, 5, 20
    layers = next(NrSource(Pdsch(4, 2, dmrs_symbols=(2,), n_id=5)).work()).replace(meta={"rnti": 77})
    coded = TransportEncoder(mcs=20).work(layers)
    bits = torch.tensor(np.unpackbits(coded.meta["sent_blocks"][0])).float()[None, None]
    theirs = phy.nr.PUSCHTransmitter(config, return_bits=False)(bits).numpy()[0, 0]
    np.testing.assert_allclose(coded.samples, theirs.transpose(1, 2, 0), atol=1e-5)
    assert coded.meta["modulation"] == "64QAM"


@pytest.mark.parametrize(("layers", "snr_db", "bler"), [(1, 4, 0), (1, 0, 1), (5, 4, 0)])
def test_blocks_pass_a_little_above_capacity_and_fail_below(layers, snr_db, bler):
    """MCS 9 sends 1.33 bits a symbol, for which Shannon needs 1.8 dB. Each layer gets the same SNR."""
    pdsch, probe = Pdsch(3, layers, dmrs_symbols=(2, 3)), BlerProbe()
    channel = NrChannel(snr_db=snr_db - 10 * np.log10(layers), response=np.eye(layers))
    receiver = PerfectCsi(), SoftDemapper(), TransportDecoder(), probe
    Flowgraph().connect(NrSource(pdsch, 2), TransportEncoder(), channel, *receiver).run("zmq")
    assert probe.bler == bler
    assert probe.throughput_mbps == pytest.approx((1 - bler) * 1.33 * 36 * 12 * layers / 500, rel=0.05)


def test_what_sionna_cannot_code_is_refused():
    layers = next(NrSource(Pdsch(20, 1)).work())
    with pytest.raises(InputError, match="mcs_table 2 has no mcs 28"):
        TransportEncoder(28, 2).work(layers)
    with pytest.raises(InputError, match="choose another mcs"):
        TransportEncoder(0, 3).work(layers)
    with pytest.raises(InputError, match="put a TransportEncoder"):
        TransportDecoder().work(SoftDemapper().work(PerfectCsi().work(NrChannel().work(layers))))


def test_least_squares_keeps_to_each_prg():
    layers, probe = next(NrSource(Pdsch(9, 2, first_rb=1)).work()), MseProbe()
    for snr_db, low, high in ((np.inf, -np.inf, -100), (10, -20, -14)):
        probe.work(SionnaLeastSquares().work(NrChannel(snr_db=snr_db, response=np.eye(2)).work(layers)))
        assert low <= probe.last["mse_db"] < high
    assert probe.last["error_var_db"] == pytest.approx(probe.last["mse_db"], abs=3)


def test_the_shipped_sweep_ends_with_every_receivers_snr(capsys):
    assert main(["run", "nr_bler", "--frames", "1", "--set", "n_rb=4", "iterations=4"]) == 0
    out = capsys.readouterr().out
    assert re.findall(r"SNR of (\S+) dB", out) == ["-1", "0", "1", "2", "3"]
    names = re.findall(r"^(\w+(?: channel)?) +\S+ +\S+$", out.partition("10% BLER")[2], re.MULTILINE)
    assert names == ["LS", "single", "triplet", "auto", "true channel"]


def test_the_figure_has_the_curves(tmp_path, monkeypatch, capsys):
    grid = {"snr_db": (-10, 20), "n_rb": [4], "iterations": [4]}
    monkeypatch.setitem(vars(figures.STUDIES["nr_bler"]), "grids", [((), grid)])
    assert main(f"figures --only nr_bler -o {tmp_path} --seeds 1 --frames 1 --jobs 1".split()) == 0
    rows = csv.DictReader((tmp_path / "nr_bler.csv").read_text().splitlines())
    assert [float(row["bler"]) for row in rows] == [1] * 5 + [0] * 5
    assert re.search(r"auto +17.00 +0.00", capsys.readouterr().out) and (tmp_path / "nr_bler.png").exists()
