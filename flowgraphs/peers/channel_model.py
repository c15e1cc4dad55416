"""A MIMO channel made of stock GNU Radio blocks, between ZeroMQ stream sockets. It imports no prgsync.

gr_channel.py starts it with its settings as one JSON argument. It runs until its standard input closes.
"""

import json
import sys

from gnuradio import blocks, channels, gr, zeromq

settings = json.loads(sys.argv[1])
graph = gr.top_block()
sources = [zeromq.pull_source(gr.sizeof_gr_complex, 1, address, 100, True) for address in settings["inputs"]]
for rx, (address, row) in enumerate(zip(settings["outputs"], settings["taps"], strict=True)):
    total = blocks.add_cc()
    for tx, (source, taps) in enumerate(zip(sources, row, strict=True)):
        path = channels.channel_model(
            noise_voltage=0.0 if tx else settings["noise_voltage"],
            frequency_offset=settings["cycles_per_sample"],
            epsilon=1.0,
            taps=[complex(*tap) for tap in taps],
            noise_seed=1 + rx + len(settings["outputs"]) * settings["seed"],
        )
        graph.connect(source, path, (total, tx))
    graph.connect(total, zeromq.push_sink(gr.sizeof_gr_complex, 1, address, 100, True, 16))
graph.start()
sys.stdin.read()
graph.stop()
