import numpy as np
import pytest
import scipy.sparse as sp
from manual_support import run_page


def write_cells(random):
    anndata = pytest.importorskip("anndata")
    counts = sp.csr_matrix(random.poisson(0.5, (300, 40)).astype(np.float32))
    cells = anndata.AnnData(counts, layers={"lognorm": counts.log1p()})
    cells.obs["cell_type"] = random.choice(["B", "T"], 300)
    cells.var["highly_variable"] = np.arange(40) % 2 == 0
    cells.obsm["X_pca"] = random.normal(size=(300, 5))
    cells.write_h5ad("cells.h5ad")


@pytest.mark.filterwarnings("ignore:Left out")
def test_the_guide(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_cells(np.random.default_rng(0))
    names = run_page("docs/cells.md")
    for cells in names["cells"], names["subset"]:
        assert cells.obs.columns.tolist() == ["cell_type", "weight"]
        assert cells.obs.weight.sum() == pytest.approx(300)
    assert names["scores"].shape == (300, 10)
