import pytest
from manual_support import ROOT, fenced, run_page


def test_the_background_gives_the_base_value():
    names = {}  # from the part of the page that needs no shap
    exec("\n".join(b for b in fenced(ROOT / "docs/shap.md", "python") if "shap" not in b), names)
    predicted, own = (names["model"].predict(names[rows]) for rows in ("x", "background"))
    assert len(own) == 20
    assert own.mean() == pytest.approx(predicted.mean(), abs=predicted.std() / 15)


def test_the_guide_beside_the_usual_tools():
    pytest.importorskip("shap")
    names = run_page("docs/shap.md")
    ours, centres, drawn = (
        abs(names[n] - names["whole"]).mean() for n in ("ours", "centres", "drawn")
    )
    assert ours < drawn / 1.3 and ours < 2 * centres
