import csv

import numpy as np
import pytest
from matplotlib.image import imread

from prgsync.cli.figures import FIGURES
from prgsync.cli.main import main
from prgsync.experiments.figures import STUDIES


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("figures")
    assert main(["figures", "-o", str(folder), "--seeds", "1", "--frames", "1"]) == 0
    return folder


def figure(folder, name, column, **where):
    with open(folder / f"{name}.csv", newline="") as file:
        (row,) = (row for row in csv.DictReader(file) if where.items() <= row.items())
    return float(row[column])


def test_every_figure_is_drawn(folder):
    assert STUDIES.keys() - {"nr_bler"} < set(FIGURES)
    assert all(imread(folder / f"{name}.png").std() > 0.05 for name in FIGURES)


def test_the_closed_forms_match_dense_algebra(folder):
    for method, sizes in (("single channel, closed form", (3, 4)), ("ideal synchronization", (18, 24))):
        cov = np.kron(*(np.exp(-(np.subtract.outer(np.arange(n), np.arange(n)) ** 2) / 50) for n in sizes))
        posterior = cov - cov @ np.linalg.solve(cov + 0.1 * np.eye(len(cov)), cov)
        line = figure(folder, "paper_snr", "mse_db", method=method, snr_db="10")
        assert line == pytest.approx(10 * np.log10(posterior.diagonal().mean()), abs=0.01)


def test_the_printed_refinement_ends_above_ours(folder):
    where = dict(method="iterative", snr_db="10", steps="8")
    printed, ours = (
        figure(folder, "paper_refinement", "mse_db", noise_scale=s, **where) for s in ("1", "0.1")
    )
    assert printed > ours


def test_triplet_fails_with_fewer_layers_and_auto_does_not(folder):
    where = dict(snr_db="20", layers="2", precoder="random", trust="all")
    triplet, auto = (figure(folder, "nr_curves", "gain_db", method=m, **where) for m in ("triplet", "auto"))
    assert triplet < -5
    assert auto > -0.5
