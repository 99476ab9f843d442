"""Whatever happens to a file, a reader gives a sound result or a FileFormatError with a line."""

import re
import warnings

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbalign.exceptions import DataWarning, FileFormatError
from gbalign.io import read_flows, read_landmarks, read_network
from tests.io.landmarks.samples import POINTS, WRITERS


def landmarks(path):
    specimens = read_landmarks(path)
    n, k, d = specimens.coordinates.shape
    assert n == len(specimens.ids) == len(specimens.metadata)
    assert k > 0
    assert d in (2, 3)
    assert not np.isinf(specimens.coordinates).any()


def network(path):
    assert min(capacity for *_, capacity in read_network(path).edges(data="capacity")) >= 0


def flows(path):
    assert read_flows(path, nx.MultiDiGraph([(1, 2), (1, 2), (2, 3)])).shape[1] == 3


SAMPLES = {
    "a.tps": (
        landmarks,
        "LM=2\n1 2\n-1 -1\nCURVES=1\nPOINTS=1\n5 6\nID=a\nSCALE=2\nLM=2\n1,5 2\n3 4\nSCALE=1\n",
    ),
    "a.nts": (landmarks, '" note\n1 2L 4L 1 -9 DIM=2\na b\np q r s\n1 2 3 4\n5 6 -9 -9\n'),
    "b.nts": (landmarks, "1 2B 6 0\na\n1 2\n3 4\n5 6\nb\n1 2\n3 4\n5 6\n"),
    "a.txt": (
        landmarks,
        "[individuals]\n1\n[landmarks]\n2\n[dimensions]\n2\n[names]\na\n[labels]\ns\n[labelvalues]\nf\n"
        "[groups]\ng 1\n[rawpoints]\n'1\n1 2\n3 4\n",
    ),
    "a.fcsv": (landmarks, "# CoordinateSystem = 0\n# columns = id,x,y,z,label\n1,1,2,3,a\n2,4,5,6,b\n"),
    "a.json": (
        landmarks,
        '{"markups": [{"coordinateUnits": ["mm"], "controlPoints": [{"label": "a", "position": [1,2,3]}]}]}',
    ),
    "wide.csv": (landmarks, 'id,sex,x1,y1,x2,y2\n"a",f,1,2,3.5,4\nb,m,5,6,NA,8\n'),
    "long.csv": (landmarks, "id;lm;x;y\na;1;1,5;2\na;2;3;4\nb;1;5;6\nb;2;7;8\n"),
    "flat.tsv": (landmarks, "Id\tV1\tV2\tV3\tV4\na\t1\t2\t3\t4\n"),
    "bare.txt": (landmarks, "1 1.5 2 3 4\n2 5 6 7 8\n3 1 2 3 4\n"),
    "columns.csv": (landmarks, "name,a,b\nx1,1,2\ny1,3,4\nx2,5,6\ny2,7,8\n"),
    "sizes.txt": (landmarks, "".join(f"{n}.5 2 3 4 5 {n} 7 8 90\n" for n in range(5))),
    **{f"one_{name}": (landmarks, write(POINTS[:2])) for name, write in WRITERS.items()},
    "a.max": (network, "c note\np max 3 2\nn 1 s\nn 3 t\na 1 2 5\na 2 3 4.5\n"),
    "a.tntp": (network, "<NUMBER OF LINKS> 2\n~ tail head capacity ;\n1 2 5 ;\n2 3 4.5 ;\n"),
    "edges.csv": (network, "from,to,capacity\na,b,5\nb,c,4.5\n"),
    "flow.tntp": (flows, "From To Volume\n1 2 5\n2 3 4\n"),
    "long_flows.csv": (flows, "day,from,to,flow\n1,1,2,5\n1,2,3,4\n"),
    "wide_flows.csv": (flows, "day,1->2,2->3\n1,5,4\n2,5,4\n"),
}
JUNK = [
    *(bytes([byte]) for byte in b"\n\r\t ,;\"'=#[]{}<>@~:-.0\0\xff"),
    *(
        word.encode()
        for word in ["", "", "", "NA", "inf", "1e308", "9" * 30, "²", "٣", "x", "LM3=", "null", "1,234"]
    ),
]
EDITS = st.lists(
    st.tuples(st.integers(0, 250), st.sampled_from([0, 0, 1, 1, 2, 5, 12, 999]), st.sampled_from(JUNK)),
    min_size=1,
    max_size=4,
)


@pytest.mark.parametrize("name", SAMPLES)
@settings(max_examples=120)
@given(edits=EDITS)
def test_damage_gives_no_other_exception(tmp_path_factory, name, edits):
    check, text = SAMPLES[name]
    data = text.encode()
    for position, length, junk in edits:
        start = position % (len(data) + 1)
        data = data[:start] + junk + data[start + length :]
    path = tmp_path_factory.getbasetemp() / name
    path.write_bytes(data)
    message = None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        try:
            check(path)
        except FileFormatError as error:
            message = str(error)
    assert message is None or re.search(rf"{name}, line [1-9]\d*: ", message)
