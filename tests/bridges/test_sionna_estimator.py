import numpy as np
import pytest

from peers import need
from prgsync import InputError, NrChannel, NrSource, Pdsch, estimate_pdsch
from prgsync.nr.dmrs import data_mask

torch, phy = need("torch"), need("sionna.phy")
bridge = need("prgsync.bridges.sionna")


def pusch(n_rb=12, **dmrs):
    return phy.nr.PUSCHConfig(
        phy.nr.CarrierConfig(n_size_grid=n_rb, subcarrier_spacing=30, slot_number=3, n_cell_id=41),
        phy.nr.PUSCHDMRSConfig(**{"additional_position": 1, **dmrs}),
        num_layers=2,
        num_antenna_ports=2,
    )


def test_in_a_sionna_link_it_decodes_beats_ls_and_knows_its_error():
    phy.config.seed = 1
    config, batch, no = pusch(), 8, 0.05
    transmitter = phy.nr.PUSCHTransmitter(config)
    grid = transmitter.resource_grid
    tdl = phy.channel.tr38901.TDL("C", 300e-9, 3.5e9, min_speed=5.0, num_rx_ant=4, num_tx_ant=2)
    h = phy.channel.GenerateOFDMChannel(tdl, grid)(batch)
    precoders = torch.linalg.qr(phy.utils.complex_normal([batch, 6, 2, 2]))[0].repeat_interleave(24, dim=1)
    h = torch.einsum("buratsk,bktl->buralsk", h, precoders)
    x, bits = transmitter(batch)
    y = phy.channel.ApplyOFDMChannel()(x, h, no)

    estimator = bridge.PrgChannelEstimator(grid, bridge.pdsch_from_pusch(config))
    assert phy.nr.PUSCHReceiver(transmitter, channel_estimator=estimator)(y, no).equal(bits)
    h_hat, err_var = estimator(y, no)
    h_ls, _ = phy.nr.PUSCHLSChannelEstimator(grid, 1, 1, 2, "lin")(y, no)
    assert h_hat.shape == err_var.shape == h_ls.shape and h_hat.dtype == h_ls.dtype
    ours, theirs = (((estimate - h).abs() ** 2).mean().item() for estimate in (h_hat, h_ls))
    assert ours < theirs / 4
    assert 10 * np.log10(err_var.mean().item() / ours) == pytest.approx(0, abs=1.5)


@pytest.mark.parametrize("precision", ["single", "double"])
def test_each_receiver_gets_its_own_estimate_and_noise_variance(precision):
    pdsch = Pdsch(4, 2, first_rb=1)
    slot = next(NrSource(pdsch).work())
    grids = np.array([NrChannel(rx=3, seed=seed).work(slot).samples for seed in range(4)]).reshape(
        2, 2, 14, 48, 3
    )
    y = np.pad(np.moveaxis(grids, -1, 2), [(0, 0)] * 4 + [(5, 3)], constant_values=9)
    pattern = bridge.resource_grid(pdsch).pilot_pattern
    guarded = phy.ofdm.ResourceGrid(
        14, 56, 30e3, num_streams_per_tx=2, num_guard_carriers=(5, 3), pilot_pattern=pattern
    )
    estimator = bridge.PrgChannelEstimator(guarded, pdsch, "triplet", precision=precision)
    for no, variances in [
        (0.125, [0.125] * 2),
        ([0.125, 0.25], [0.125, 0.25]),
        ([[[1, 1, 2]]], [None] * 2),
        (None, [None] * 2),
    ]:
        h_hat, err_var = estimator(torch.tensor(y), no and torch.tensor(no))
        assert (h_hat.dtype, err_var.dtype) == (estimator.cdtype, estimator.dtype)
        for example, receiver in np.ndindex(2, 2):
            wanted = estimate_pdsch(
                grids[example, receiver], pdsch, method="triplet", noise_var=variances[example]
            )
            np.testing.assert_allclose(
                h_hat[example, receiver, :, 0].permute(2, 3, 0, 1), wanted.channel, atol=1e-3
            )
            np.testing.assert_allclose(err_var[example, receiver, 2, 0, 1], wanted.error_map, rtol=1e-2)


@pytest.mark.parametrize(
    "dmrs", [{"config_type": 2, "length": 2}, {"n_id": [5, 6], "n_scid": 1, "num_cdm_groups_without_data": 1}]
)
def test_a_pusch_configuration_converts_to_the_same_pilots(dmrs):
    config = pusch(2, **dmrs)
    ours = bridge.resource_grid(bridge.pdsch_from_pusch(config)).pilot_pattern
    theirs = phy.nr.PUSCHPilotPattern(config)
    assert ours.mask.equal(theirs.mask)
    np.testing.assert_allclose(ours.pilots, theirs.pilots, atol=1e-6)


@pytest.mark.parametrize(("mapping", "symbols"), [("A", [0, 10]), ("B", [4, 7])])
def test_a_short_allocation_on_other_ports_decodes(mapping, symbols):
    phy.config.seed = 1
    config = pusch(4, dmrs_port_set=[2, 3])
    config.mapping_type, config.symbol_allocation = mapping, symbols
    transmitter = phy.nr.PUSCHTransmitter(config)
    x, bits = transmitter(2)
    estimator = bridge.PrgChannelEstimator(transmitter.resource_grid, bridge.pdsch_from_pusch(config))
    h_hat, err_var = estimator(x, 1e-3)
    assert h_hat.shape == err_var.shape == (2, 1, 2, 1, 2, symbols[1], 48)
    assert (h_hat[:, 0, :, 0] - torch.eye(2)[..., None, None]).abs().max() < 0.1
    assert phy.nr.PUSCHReceiver(transmitter, channel_estimator=estimator)(x, 1e-3).equal(bits)


def test_sionnas_mapper_puts_data_and_dmrs_where_the_source_does():
    pdsch = Pdsch(3, 2, first_symbol=1, n_symbols=11, skip_rb=[1], ports=(2, 0), reserved={"symbols": [4]})
    sent = next(NrSource(pdsch).work()).samples
    data = torch.tensor(sent[data_mask(pdsch)].T[None, None])
    mapped = phy.ofdm.ResourceGridMapper(bridge.resource_grid(pdsch))(data)
    np.testing.assert_allclose(mapped[0, 0].permute(1, 2, 0), sent, atol=1e-6)


def test_what_does_not_fit_is_named():
    pdsch, extended = Pdsch(2, 2), pusch()
    extended.carrier.subcarrier_spacing, extended.carrier.cyclic_prefix = 60, "extended"
    grid = bridge.resource_grid(pdsch)
    for other in (pdsch.replace(n_id=1), pdsch.replace(slot=1), pdsch.replace(n_rb=3)):
        with pytest.raises(InputError, match="not the DM-RS"):
            bridge.PrgChannelEstimator(grid, other)
    with pytest.raises(InputError, match="y must have shape"):
        bridge.PrgChannelEstimator(grid, pdsch)(torch.zeros(14, 24, 2), 0.1)
    with pytest.raises(InputError, match="cyclic_prefix"):
        bridge.pdsch_from_pusch(extended)
