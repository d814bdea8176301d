import numpy as np
import pandas as pd
import pytest

from benchmarks import paper
from benchmarks.cases import FEW_DRAWS


def test_the_leaf_mean_reproduces_the_papers_first_table():
    errors = pd.DataFrame(paper.replicate("normal_inverse_gamma", ["hybrid_mean"], 30))["error"]
    assert errors.mean() == pytest.approx(-0.114, abs=0.03)
    assert np.sqrt((errors**2).mean()) == pytest.approx(0.117, abs=0.03)


def test_a_run_replaces_only_its_own_methods(tmp_path, capsys):
    path = tmp_path / "paper.csv"
    saved = {"case": "regression", "method": ["laplace", "bridge"], "error": [0.5, 99]}
    pd.DataFrame(saved).to_csv(path, index=False)
    paper.main(
        ["--methods", "bridge", "--replications", "2", f"--results={path}", f"--images={tmp_path}"]
    )
    counts = pd.read_csv(path)["method"].value_counts().to_dict()
    assert counts == {"bridge": 2 * len(FEW_DRAWS), "laplace": 1}
    assert "0.500 (+0.500)" in capsys.readouterr().out
    assert {image.stem for image in tmp_path.glob("*.png")} == {"paper_errors", "paper_partitions"}
