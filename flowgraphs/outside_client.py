"""A client of `prgsync serve` that needs only NumPy and pyzmq. It follows docs/wire-format.md.

prgsync serve --input 5555 --output 5556 &
python outside_client.py tcp://127.0.0.1:5555 tcp://127.0.0.1:5556
"""

import io
import struct
import sys

import numpy as np
import zmq

ELEMENTS = [">u1", ">i1", ">u2", ">i2", ">u4", ">i4", ">u8", ">i8", ">f4", ">f8", ">c8", ">c16"]
NUMBERS = {0x03: ">i", 0x04: ">d", 0x0B: ">Q", 0x0D: ">q"}


def vector(values, element):
    values = np.asarray(values, element)
    return struct.pack(">BBIBx", 0x0A, ELEMENTS.index(element), values.size, 1) + values.tobytes()


def encode(observed, prg):
    keys = {
        "shape": vector(observed.shape, ">i4"),
        "prg": vector(prg, ">i4"),
        "iq_check": vector([1 + 2j], ">c8"),
    }
    cells = [struct.pack(">BBBH", 0x09, 0x07, 0x02, len(key)) + key.encode() + keys[key] for key in keys]
    return b"\x07" + b"".join(cells) + b"\x06" + vector(observed, ">c8")


def read(stream):
    def take(layout):
        return struct.unpack(layout, stream.read(struct.calcsize(layout)))[0]

    tag = take("B")
    if tag in NUMBERS:
        return take(NUMBERS[tag])
    if tag == 0x02:
        return stream.read(take(">H")).decode()
    if tag == 0x05:
        return complex(take(">d"), take(">d"))
    if tag == 0x07:
        return read(stream), read(stream)
    if tag in (0x08, 0x0C):
        return [read(stream) for _ in range(take(">I"))]
    if tag == 0x09:
        return dict([read(stream)]) | (read(stream) or {})
    if tag == 0x0A:
        element, count = np.dtype(ELEMENTS[take("B")]), take(">I")
        stream.read(take("B"))
        return np.frombuffer(stream.read(count * element.itemsize), element)
    return {0x00: True, 0x01: False, 0x06: None}[tag]


def main(to_server="tcp://127.0.0.1:5555", from_server="tcp://127.0.0.1:5556"):
    # A smooth 2x2 channel, with a precoder of its own on every 24 subcarriers, and noise.
    rng = np.random.default_rng(1)

    def gaussian(*shape):
        return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)

    paths = np.exp(-2j * np.pi * np.outer(np.arange(240), [0, 0.002, 0.005])) / np.sqrt(3)
    precoders = np.linalg.qr(gaussian(10, 2, 2))[0].repeat(24, axis=0)
    truth = np.stack([np.tensordot(paths, gaussian(3, 2, 2), 1) @ precoders] * 14)
    observed = truth + 0.3 * gaussian(*truth.shape)

    with zmq.Context() as context, context.socket(zmq.PUSH) as push, context.socket(zmq.PULL) as pull:
        push.linger, push.sndtimeo, pull.rcvtimeo = 0, 300_000, 300_000
        push.bind(to_server)
        pull.connect(from_server)
        print(f"waiting for: prgsync serve --input {to_server} --output {from_server}", file=sys.stderr)
        try:
            push.send(encode(observed, prg=(14, 24)))
            keys, values = read(io.BytesIO(pull.recv()))
        except zmq.Again:
            sys.exit(f"no server answered on {from_server} within 300 s")

    for name, channel in ("observed", observed), ("estimate", values.reshape(keys["shape"])):
        print(f"{name}: NMSE {20 * np.log10(np.linalg.norm(channel - truth) / np.linalg.norm(truth)):.1f} dB")


if __name__ == "__main__":
    main(*sys.argv[1:])
