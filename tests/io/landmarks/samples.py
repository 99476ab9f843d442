"""Write made-up points as each digitiser does."""

import numpy as np

POINTS = np.array([[1.5, -2.25, 3.5], [9.25, 2.5, 1.75], [5.5, 8.5, -2.75], [4.5, 4.25, 9.5]])
NAMES = ["nose", "left eye", "ear", "tail", "toe"]


def pts(points, names=("S000", "S001", "S002", "S003", "S004")):
    rows = "".join(f"{name} {x}  {y} {z}\n" for name, (x, y, z) in zip(names, points, strict=False))
    return f"Version 1.0\n{len(points)}\n{rows}"


def meshlab(points, names=NAMES):
    rows = "".join(
        f' <point name="{name}" y="{y}" active="1" x="{x}" z="{z}"/>\n'
        for name, (x, y, z) in zip(names, points, strict=False)
    )
    return f"<!DOCTYPE PickedPoints>\n<PickedPoints>\n{rows}</PickedPoints>\n"


def amira(points):
    return (
        f"# AmiraMesh 3D ASCII 2.0\ndefine Markers {len(points)}\nParameters {{ NumSets 1 }}\n"
        "Markers { float[3] Coordinates } @1\n# Data section follows\n@1\n"
    ) + "".join(f"{x} {y} {z} \n" for x, y, z in points)


def checkpoint(points, names=NAMES):
    rows = "".join(
        f'{index}: 0 N 0x48 {x} {y} {z} 0 0 1 "{names[index]}" 0 1\n'
        for index, (x, y, z) in enumerate(points)
    )
    return (
        f"Version 6\nStratovan Checkpoint (TM)\n[Landmarks]\nNumberOfPoints: {len(points)}\nUnits: mm\n{rows}"
    )


def matrix(tag, points, names=NAMES):
    rows = [[*([names[index]] if names else []), *map(str, point)] for index, point in enumerate(points)]
    body = "".join("\t\t" + "\t".join(row) + "\n" for row in rows)
    k, d = points.shape
    flags = f"rownames={'TRUE' if names else 'FALSE'} colnames=FALSE nrow={k} ncol={d} as.numeric=TRUE"
    return f"\t<{tag} type=matrix {flags} >\n{body}\t</{tag}>\n"


def shapes(content):
    return f"<shapes type=list>\n{content}</shapes>\n"


def stereomorph(points, names=NAMES):
    return shapes(matrix("landmarks", points, names))


WRITERS = {"a.pts": pts, "a.pp": meshlab, "a.am": amira, "a.ckpt": checkpoint, "a.txt": stereomorph}
