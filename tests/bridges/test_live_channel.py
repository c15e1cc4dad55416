"""The example that shows an estimate in GNU Radio's own plots."""

import json
import re

from prgsync.runtime.scripts import shipped_folder
from radio import grcc, python, user_environment

DRIVE_WINDOW = """
import json
import numpy as np, pmt
from PyQt5 import Qt
from gnuradio import gr
from live_channel_grc import live_channel_grc, snippets_main_after_init

class Tap(gr.basic_block):
    def __init__(self):
        super().__init__("tap", None, None)
        self.steps = []
        self.message_port_register_in(pmt.intern("in"))
        self.set_msg_handler(pmt.intern("in"), self.handle)

    def handle(self, message):
        self.steps.append(float(np.median(abs(np.diff(pmt.f32vector_elements(pmt.cdr(message))))[23::24])))

def step_at_borders():
    start = len(tap.steps)
    while len(tap.steps) < start + 20 or not window.baseline_points.inbox.handled:
        app.processEvents(Qt.QEventLoop.WaitForMoreEvents)
    return tap.steps[-1]

app, timer = Qt.QApplication([]), Qt.QTimer()
timer.start(20)
window, tap = live_channel_grc(), Tap()
snippets_main_after_init(window)
window.msg_connect(window.phase, "out", tap, "in")
window.start()
window.show()
steps = [step_at_borders()]
window.findChild(Qt.QCheckBox).click()
steps.append(step_at_borders())
window.close()
print("steps", json.dumps(steps))
"""


def test_the_phase_jumps_at_the_borders_once_aligning_is_switched_off(tmp_path):
    user = user_environment(tmp_path)
    python(user, "-m", "prgsync.cli.main", "grc", "install")
    grcc(user, shipped_folder("flowgraphs") / "live_channel.grc", tmp_path)
    said = python(user, "-c", DRIVE_WINDOW, cwd=tmp_path)
    aligned, received = json.loads(re.search("steps (.*)", said)[1])
    assert aligned < 10 < 30 < received and "error" not in said.lower()
