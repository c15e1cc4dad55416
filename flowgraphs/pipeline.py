"""The NR link with each block started as its own program. The commands work in four terminals too."""

import contextlib
import subprocess
import sys
import tempfile

STAGES = [
    "nr_source --n-rb 24 --layers 2 --frames 40 --seed 1 --output ipc://layers",
    "nr_channel --profile TDL-C --snr-db 10 --seed 2 --input ipc://layers --output ipc://slots",
    "synchronizer --method triplet --input ipc://slots --output ipc://estimates",
    "mse_probe --input ipc://estimates",
]

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        programs = []
        try:
            for stage in STAGES:
                words = ["block", *stage.split()]
                print("prgsync", *words, file=sys.stderr)
                programs.append(
                    subprocess.Popen([sys.executable, "-m", "prgsync.cli.main", *words], cwd=folder)
                )
            running = list(programs)
            while running and not any(program.returncode for program in programs):
                with contextlib.suppress(subprocess.TimeoutExpired):
                    running[-1].wait(0.5)
                running = [program for program in running if program.poll() is None]
        finally:
            for program in programs:
                program.terminate()
                program.wait()
    sys.exit(2 if any(program.returncode for program in programs) else 0)
