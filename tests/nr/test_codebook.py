import numpy as np
import pytest

from prgsync import InputError
from prgsync.nr.codebook import PANELS, type1_codebook


def test_every_precoder_of_every_panel_has_orthonormal_columns_and_constant_modulus():
    for n2, widths in PANELS.items():
        for ports in (2 * n1 * n2 for n1 in widths):
            for layers in range(1, min(ports, 8) + 1):
                book = type1_codebook(ports, layers, n2)
                assert abs(book.conj().swapaxes(2, 3) @ book - np.eye(layers)).max() < 1e-12
                assert abs(abs(book) ** 2 * ports - 1).max() < 1e-12


def test_two_ports():
    np.testing.assert_allclose(type1_codebook(2, 1)[0, ..., 0] * 2**0.5, [[1, 1], [1, 1j], [1, -1], [1, -1j]])
    np.testing.assert_allclose(type1_codebook(2, 2)[0] * 2**0.5, [[[1, 1], [1, -1]], [[1, 1], [1j, -1j]]])


@pytest.mark.parametrize(
    ("n1", "n2", "sizes"),
    [
        (2, 1, [32, 32, 16, 16]),
        (4, 1, [64, 128, 96, 96, 32, 32, 16, 16]),
        (2, 2, [256, 512, 384, 384, 128, 128, 128, 128]),
        (6, 1, [96, 192, 192, 192, 48, 48, 48, 48]),
        (3, 2, [384, 768, 768, 768, 192, 192, 96, 96]),
        (4, 2, [512, 1024, 512, 512, 256, 256, 128, 128]),
        (4, 4, [1024, 2048, 1024, 1024, 512, 512, 512, 512]),
    ],
)
def test_sizes_by_layers(n1, n2, sizes):
    books = [type1_codebook(2 * n1 * n2, layers + 1, n2) for layers in range(len(sizes))]
    assert [book.shape[0] * book.shape[1] for book in books] == sizes


def beam(n1, n2, along, across):
    return np.exp(
        2j
        * np.pi
        * np.array([along * a / (4 * n1) + across * b / (4 * n2) for a in range(n1) for b in range(n2)])
    )


@pytest.mark.parametrize(
    ("n1", "n2", "i1", "columns"),
    [  # each column as (l, m, co-phasing) at i2 = 1
        (2, 1, 3, [(3, 0, 1j)]),
        (3, 2, (1 * 8 + 2) * 4 + 3, [(1, 2, 1j), (9, 2, -1j)]),
        (2, 2, (1 * 8 + 2) * 4 + 3, [(1, 2, 1j), (5, 6, -1j)]),
        (4, 1, 5 * 3 + 2, [(5, 0, 1j), (17, 0, 1j), (5, 0, -1j)]),
        (2, 2, (1 * 8 + 2) * 3 + 1, [(1, 2, 1j), (1, 6, 1j), (1, 2, -1j), (1, 6, -1j)]),
        (2, 2, 1 * 8 + 2, [(1, 2, 1j), (1, 2, -1j), (5, 2, 1), (5, 2, -1), (5, 6, 1)]),
        (4, 1, 1, [(1, 0, 1j), (1, 0, -1j), (5, 0, 1j), (5, 0, -1j), (9, 0, 1), (9, 0, -1)]),
        (4, 1, 1, [(1, 0, 1j), (1, 0, -1j), (5, 0, 1j), (9, 0, 1), (9, 0, -1), (13, 0, 1), (13, 0, -1)]),
        (2, 2, 0, [(0, 0, 1j), (0, 0, -1j), (4, 0, 1j), (4, 0, -1j),
                   (0, 4, 1), (0, 4, -1), (4, 4, 1), (4, 4, -1)]),
    ],
)  # fmt: skip
def test_entries_of_each_table(n1, n2, i1, columns):
    wanted = np.transpose([np.kron([1, c], beam(n1, n2, along, across)) for along, across, c in columns])
    found = type1_codebook(2 * n1 * n2, len(columns), n2)[i1, 1]
    np.testing.assert_allclose(found * np.sqrt(2 * n1 * n2), wanted, atol=1e-12)


def test_four_layers_on_sixteen_ports_split_the_panel():
    t, p = np.exp(3j * np.pi / 4), 1j
    signs = [[1, 1, 1, 1], [t, -t, t, -t], [p, p, -p, -p], [p * t, -p * t, -p * t, p * t]]
    wanted = np.kron(signs, beam(2, 2, 1, 2)[:, None]) / 4
    np.testing.assert_allclose(type1_codebook(16, 4, 2)[(1 * 8 + 2) * 4 + 3, 1], wanted, atol=1e-12)


@pytest.mark.parametrize(("ports", "rows"), [(1, 1), (5, 1), (6, 1), (4, 2), (64, 4)])
def test_panels_outside_the_standard_are_refused(ports, rows):
    with pytest.raises(InputError, match=f"not {ports}"):
        type1_codebook(ports, 1, rows)
