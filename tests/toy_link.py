"""A flowgraph script whose figures are known: each "method" leaves a fixed share of the noise."""

import math
import os
import signal

from prgsync import Block, Flowgraph, MseProbe, PaperChannel, PaperSource, param

PATH = __file__
SHARES = {"single": 1.0, "half": 0.5, "tenth": 0.1}


class Oracle(Block):
    """Shrink the error."""

    method: str = param("single", "Share of the error to leave", choices=tuple(SHARES))
    trust: str = param("none", "Unused")

    def work(self, frame):
        return frame.replace(
            samples=frame.truth + SHARES[self.method] * (frame.samples - frame.truth), kind="estimate"
        )


class Trap(Block):
    """Note each run in a diary, and misbehave in the run whose number the environment gives."""

    diary: str = param("", "File that gets a line for every run")
    seed: int = param(2, "Tells the runs apart")

    def start(self):
        if not self.diary:
            return
        with open(self.diary, "a+") as file:
            print(self.seed, file=file, flush=True)
            file.seek(0)
            action, _, number = os.environ.get("TOY_TRAP", "").partition(" ")
            if number == str(len(file.readlines())):
                if action == "die":
                    os.kill(os.getpid(), signal.SIGKILL)
                print("stuck", flush=True)
                signal.pause()

    def work(self, frame):
        return frame


def gain_db(method):
    return -20 * math.log10(SHARES[method])


if __name__ == "__main__":
    trap = Trap()
    graph = Flowgraph().connect(PaperSource(frames=6, seed=0), PaperChannel(snr_db=10, seed=1), trap)
    graph.connect(trap, Oracle("single", trust="all"), MseProbe())
    graph.connect(trap, Oracle("half"), MseProbe())
    graph.run()
