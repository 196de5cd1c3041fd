import json
import subprocess
import sys

import pytest

from tests.support.processes import ROOT
from tests.support.radios import cmake_build, program

pytestmark = pytest.mark.ns3


def test_a_short_run_in_ns3_beats_its_round_robin_and_keeps_true_books(tmp_path):
    program("c++")
    cell = cmake_build("client/ns3", "ns3") / "cell"
    options = ["--runs=1", "--seconds=1", "--case=periodic", "--case=interference"]
    compare = [sys.executable, ROOT / "client/ns3/compare.py", cell, *options, "--out", tmp_path]
    assert "mean age, ms" in subprocess.check_output(compare, text=True)
    found = json.loads((tmp_path / "ages.json").read_text())
    for name, cases in found["booked"].items():
        for case, ages in found["true"][name].items():
            assert ages < found["true"]["ns-3's round robin"][case]
        assert cases["periodic"] == pytest.approx(found["true"][name]["periodic"], rel=0.08)
    assert (tmp_path / "ages.png").read_bytes().startswith(b"\x89PNG")
