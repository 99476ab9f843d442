"""What every command shares."""

import io
import sys

from gbalign.cli import _demo, main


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
