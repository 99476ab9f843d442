"""What every command shares."""

import io
import sys

import pytest

from gbalign.cli import _cells, _demo, _shapes, main


def test_a_name_outside_the_streams_code_page_is_escaped(monkeypatch):
    def run(_):
        print("IFN-β é")
        raise ValueError("IFN-γ")

    out, err = (io.TextIOWrapper(io.BytesIO(), "cp1252", newline="\n") for _ in range(2))
    monkeypatch.setattr(sys, "stdout", out)
    monkeypatch.setattr(sys, "stderr", err)
    monkeypatch.setattr(_demo, "run", run)
    assert main(["demo"]) == 1
    assert out.buffer.getvalue() == b"IFN-\\u03b2 \xe9\n"
    assert err.buffer.getvalue() == b"gbalign: error: IFN-\\u03b3\n"
    assert out.errors == "strict"


def parsed(monkeypatch, line):
    found = {}
    for command in (_cells, _shapes):
        monkeypatch.setattr(
            command, "run", lambda arguments: found.update(vars(arguments), run=None, usage_error=None)
        )
    assert main(line.split()) == 0
    return found


@pytest.mark.parametrize(
    ("short", "full"),
    [
        ("shapes in --form tps --curve --re", "shapes in --format tps --curves --reflection"),
        ("shapes in --form=tps --d=, --i out.csv", "shapes in --format tps --decimal , --imputed out.csv"),
        ("integrate in -o out --m labels --re a", "integrate in -o out --matching labels --reference a"),
        ("integrate in -o out --lay x --n", "integrate in -o out --layer-added x --no-local-correction"),
    ],
)
def test_an_abbreviation_keeps_its_meaning_beside_newer_flags(monkeypatch, short, full):
    assert parsed(monkeypatch, short) == parsed(monkeypatch, full)


def test_a_whole_flag_and_a_file_are_not_taken_for_abbreviations(monkeypatch):
    found = parsed(monkeypatch, "integrate -o out --layer counts -- --m")
    assert (found["layer"], found["layer_added"]) == ("counts", None)
    assert "--m" in map(str, found["input"])
