"""Sionna's transport block encoder and LDPC decoder as blocks. Sionna itself loads with the first frame."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from prgsync.bridges.sionna.grid import ON_CPU, sionna_phy
from prgsync.equalizers import soft_bits_of
from prgsync.errors import InputError
from prgsync.frame import Frame
from prgsync.nr.dmrs import data_mask
from prgsync.nr.qam import BITS_PER_SYMBOL, symbols_of
from prgsync.runtime.block import Block
from prgsync.runtime.params import param
from prgsync.simulation.draws import Purpose, generator

_CODEWORD_LAYERS = 4  # more layers carry two codewords: TS 38.211 table 7.3.1.3-1
_SCRAMBLING_IDS = 1024  # the data's identity has a smaller range than the DM-RS's
_MODULATIONS = {bits: name for name, bits in BITS_PER_SYMBOL.items()}


class _Code(NamedTuple):
    """What sets one codeword's size and scrambling."""

    cells: int
    layers: int
    bits_per_symbol: int
    rate: float
    rnti: int
    n_id: int
    number: int


def _codewords(frame: Frame, modulation: str, rate: float) -> list[tuple[slice, _Code]]:
    """Each codeword's layers and code."""
    assert frame.pdsch is not None
    count, cells = frame.pdsch.layers, int(data_mask(frame.pdsch).sum())
    parts = (
        [slice(0, count)] if count <= _CODEWORD_LAYERS else [slice(0, count // 2), slice(count // 2, count)]
    )
    shared = BITS_PER_SYMBOL[modulation], rate, frame.meta.get("rnti", 1), frame.pdsch.n_id % _SCRAMBLING_IDS
    return [(part, _Code(cells, part.stop - part.start, *shared, n)) for n, part in enumerate(parts)]


@lru_cache
def _mcs(index: int, table: int) -> tuple[str, float]:
    """The modulation and the code rate."""
    try:
        bits, rate = sionna_phy().nr.utils.decode_mcs_index(index, table, is_pusch=False)
    except (ValueError, AssertionError):
        raise InputError(f"mcs_table {table} has no mcs {index}") from None
    return _MODULATIONS[int(bits)], float(rate)


@lru_cache(32)
def _encoder(code: _Code) -> Any:
    nr, coded = sionna_phy().nr, code.cells * code.layers * code.bits_per_symbol
    try:
        size, *_ = nr.utils.calculate_tb_size(
            code.bits_per_symbol, code.rate, num_coded_bits=coded, num_layers=code.layers
        )
        link = code.layers, code.rnti, code.n_id, "PDSCH", code.number
        return nr.TBEncoder(int(size), coded, code.rate, code.bits_per_symbol, *link, **ON_CPU)
    except (ValueError, AssertionError) as error:
        raise InputError(
            f"Sionna has no code of rate {code.rate:.2f} for {coded} coded bits; choose another mcs ({error})"
        ) from None


@lru_cache(32)
def _decoder(code: _Code, iterations: int) -> Any:
    return sionna_phy().nr.TBDecoder(_encoder(code), iterations, **ON_CPU)


def _call(block: Any, values: Any) -> Any:
    import torch

    with torch.no_grad():
        return block(torch.tensor(values.reshape(1, -1), dtype=torch.float32))


class TransportEncoder(Block):
    """Fill a slot's data cells with random transport blocks, coded by Sionna as TS 38.212 says.

    Goes between NrSource and the channel, and replaces the source's data and modulation. More than four
    layers carry two blocks. `meta` gains `code_rate`, and in `sent_blocks` the bytes of each block.
    """

    mcs: int = param(9, "Modulation and coding scheme", low=0, high=28)
    mcs_table: int = param(1, "MCS table of TS 38.214 5.1.3.1", low=1, high=4)
    seed: int = param(0, "Seed of the data", low=0)

    def work(self, frame: Frame) -> Frame:
        frame.expect("layers")
        assert frame.pdsch is not None
        modulation, rate = _mcs(self.mcs, self.mcs_table)
        rng, data = generator(self.seed, Purpose.DATA, frame.seq), data_mask(frame.pdsch)
        grid, blocks = frame.samples.astype(np.complex64), []
        for layers, code in _codewords(frame, modulation, rate):
            encoder = _encoder(code)
            blocks.append(rng.integers(256, size=encoder.k // 8, dtype=np.uint8))
            coded = _call(encoder, np.unpackbits(blocks[-1])).numpy()
            grid[data, layers] = symbols_of(coded.reshape(code.cells, code.layers, -1), modulation)
        meta = {"modulation": modulation, "code_rate": rate, "sent_blocks": blocks}
        return frame.replace(samples=grid, meta={**frame.meta, **meta})


class TransportDecoder(Block):
    """Decode a TransportEncoder's blocks from a SoftDemapper's output, with Sionna's LDPC decoder.

    `meta` gains the bytes of each block in `decoded_blocks`, and in `crc_ok` whether it passed its CRC.
    """

    iterations: int = param(20, "Iterations of belief propagation", low=1, high=1000)

    def work(self, frame: Frame) -> Frame:
        llr = soft_bits_of(frame)
        if "code_rate" not in frame.meta:
            raise InputError(f"frame {frame.seq} has no code_rate; put a TransportEncoder before the channel")
        blocks, passed = [], []
        for layers, code in _codewords(frame, frame.meta["modulation"], frame.meta["code_rate"]):
            bits, crc_ok = _call(_decoder(code, self.iterations), llr[:, layers])
            blocks.append(np.packbits(bits.numpy()[0] > 0))
            passed.append(bool(crc_ok))
        return frame.replace(meta={**frame.meta, "decoded_blocks": blocks, "crc_ok": passed})
