"""What the bindings accept, and the choice of a vector level."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from kernel_checks import Draw
from prgsync.core import LEVEL, LEVELS, kernels

HERE = Path(__file__).parent


def python(level, *words):
    env = os.environ | {"PRGSYNC_VECTOR_LEVEL": level}
    return subprocess.run([sys.executable, *words], env=env, capture_output=True, text=True)


@pytest.mark.parametrize("level", [level for level in LEVELS if level != LEVEL])
def test_every_other_level_passes_in_its_own_process(level):
    assert python(level, "-c", "from prgsync.core import *; print(kernels.__name__)").stdout.endswith(
        f"_{level}\n"
    )
    done = python(
        level, "-m", "pytest", "-q", "--capture=sys", "-p", "no:cacheprovider", "-k", "not own_process", HERE
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_an_unknown_level_is_refused_in_its_own_process():
    assert (
        "PRGSYNC_VECTOR_LEVEL is 'sse9', but this processor runs only baseline"
        in python("sse9", "-c", "import prgsync.core").stderr
    )


def test_every_kernel_has_a_twin():
    tests = "".join(path.read_text() for path in HERE.rglob("test_*.py"))
    names = [name for name in dir(kernels) if name[0] != "_" and callable(getattr(kernels, name))]
    assert [name for name in names if f"kernels.{name}(" not in tests] == []


def test_an_input_may_lie_anyhow_in_memory():
    samples, factors = Draw(0).single(9, 4), Draw(1).single(9)
    unaligned = np.frombuffer(b"." + samples.tobytes(), "c8", offset=1).reshape(9, 4)
    for laid in (
        np.asfortranarray(samples),
        samples[::-1].copy()[::-1],
        samples.repeat(2, 1)[:, ::2],
        unaligned,
    ):
        np.testing.assert_array_equal(kernels.descramble(laid, factors), kernels.descramble(samples, factors))
    with pytest.raises(TypeError):
        kernels.descramble(samples.astype(samples.dtype.newbyteorder()), factors)


def test_an_output_must_be_contiguous_and_writable():
    for out in np.zeros(8, "c8")[::2], np.frombuffer(bytes(32), "c8"):
        with pytest.raises(TypeError):
            kernels.fill_noise(out, 0, 1.0)
        assert not out.any()


def test_a_refusal_names_the_kernel_and_its_condition():
    pilots, forward = np.ones((3, 1), "c8"), np.ones((1, 1, 1, 1), "c8")
    with pytest.raises(ValueError, match=r"project_pilots requires all_below\(index"):
        kernels.project_pilots(pilots, np.array([[3]]), forward, np.array([0]))
    with pytest.raises(ValueError, match=r"descramble requires factors\.has_shape"):
        kernels.descramble(pilots, pilots[:2, 0])
