from matplotlib.image import imread

from gbalign.cli import main


def test_the_demo_improves_mixing_and_draws(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    printed, errors = capsys.readouterr()
    rows = {line.split()[0]: line.split()[1:] for line in printed.splitlines() if line}
    (mixing, purity), (mixing_after, purity_after) = (map(float, rows[name]) for name in ("before", "after"))
    assert mixing_after > mixing + 0.3
    assert purity_after > purity - 0.02
    assert "simulated batch effect" in printed
    assert errors == ""
    assert [path.name for path in tmp_path.iterdir()] == ["gbalign-demo.png"]
    assert imread("gbalign-demo.png").std() > 0.05


def test_a_picture_that_cannot_be_written_is_refused_first(tmp_path, capsys):
    assert main(["demo", "--plot", str(tmp_path / "missing" / "demo.png")]) == 1
    printed, errors = capsys.readouterr()
    assert printed == ""
    assert "folder does not exist" in errors
