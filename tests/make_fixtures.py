"""Record what a release promises to keep.

python -m tests.make_fixtures api      pin the public names and signatures
python -m tests.make_fixtures saved    save a model of each kind, from simulated data, with its results
"""

import argparse
import contextlib
import inspect
import io
import re
from pathlib import Path

import anndata
import joblib
import numpy as np
import pandas as pd
from sklearn.decomposition import PCA

import gbalign
from gbalign import cli

FIXTURES = Path(__file__).parent / "fixtures"
MODELS = ("cells", "cells_by_labels", "cells_paired", "shapes", "flow", "classifier")


def public_api():
    """A line for each public name, with its parameters and their defaults, and for each command's options."""
    return [*_describe(gbalign, "gbalign"), *_describe_commands()]


def _describe(thing, name):
    if inspect.ismodule(thing):
        for member in sorted(thing.__all__):
            yield from _describe(getattr(thing, member), f"{name}.{member}")
    elif inspect.isclass(thing) and issubclass(thing, Exception):
        yield f"{name}: {thing.__base__.__name__}"
    elif callable(thing):
        signature = inspect.signature(thing)
        bare = [item.replace(annotation=item.empty) for item in signature.parameters.values()]
        yield f"{name}{inspect.Signature(bare)}"
        if inspect.isclass(thing):
            for member, value in inspect.getmembers(thing, _is_ours):
                if not member.startswith("_"):
                    yield from _describe(value, f"{name}.{member}")
    else:
        yield name


def _is_ours(member):
    function = member.fget if isinstance(member, property) else member
    return inspect.isfunction(function) and function.__module__.startswith("gbalign")


def _describe_commands():
    for command in re.search(r"\{(.*?)\}", _usage())[1].split(","):
        for option in sorted(set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", _usage(command)))):
            yield f"gbalign {command} {option}"


def _usage(*command):
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.suppress(SystemExit):
        cli.main([*command, "--help"])
    return output.getvalue().partition("\n\n")[0]


def simulate():
    """The inputs, as arrays. They are stored too, since a library may change what a seed gives."""
    rng = np.random.default_rng(0)
    batch, types = np.repeat([0, 1, 2], 80), np.tile(np.arange(80) % 4, 3)
    log_rate = rng.normal(2, 0.8, (4, 20))[types] + rng.normal(0, 0.15, (3, 20))[batch]
    counts = rng.poisson(np.exp(log_rate))
    expression = np.log1p(1e4 * counts / counts.sum(axis=1, keepdims=True))
    angles = np.linspace(0, 5, 7)
    specimens = np.column_stack([3 * np.cos(angles), np.sin(angles)]) + rng.normal(0, 0.08, (24, 7, 2))
    specimens[[2, 21], 4] = np.nan
    flows = rng.normal([8.5, 5.2, 3.4, 5.1, 8.6], 0.5, (30, 5))
    flows[::3, 2] = np.nan
    return {
        "batch": np.array(["a", "b", "c"])[batch],
        "types": np.array(["B", "NK", "T", "other"])[types],
        "expression": expression.astype(np.float32),
        "embedding": PCA(4).fit_transform(expression),
        "specimens": specimens,
        "flows": flows,
    }


def as_anndata(inputs, *, with_pca):
    """The simulated cells."""
    cells, genes = (pd.Index(np.arange(n).astype(str), dtype=object) for n in inputs["expression"].shape)
    obs = pd.DataFrame({"batch": inputs["batch"], "cell_type": inputs["types"]}, cells).astype("category")
    obsm = {"X_pca": inputs["embedding"]} if with_pca else {}
    return anndata.AnnData(inputs["expression"], obs, pd.DataFrame(index=genes), obsm=obsm)


def fit(kind, inputs):
    """A model of this kind, with options that fill as much of its saved state as they can."""
    X, batch, types = inputs["embedding"], inputs["batch"], inputs["types"]
    match kind:
        case "cells":
            return gbalign.GradientBridgedProcrustes().fit(as_anndata(inputs, with_pca=True))
        case "cells_by_labels":
            model = gbalign.GradientBridgedProcrustes(matching="labels", reference="a", point_estimate="nmi")
            return model.fit(X, types, batch=batch)
        case "cells_paired":
            return gbalign.GradientBridgedProcrustes(matching="paired").fit(X, batch=batch)
        case "shapes":
            return gbalign.ShapeAligner(sliders=[[0, 1, 2]]).fit(inputs["specimens"][:20])
        case "flow":
            pipes = [("s", "a", 10), ("s", "b", 5), ("a", "b", 4), ("a", "t", 6), ("b", "t", 12)]
            return gbalign.MaxFlowCapacityEstimator(pipes, "s", "t", n_draws=100).fit(inputs["flows"])
        case "classifier":
            return gbalign.LatentQuadraticClassifier(max_rank=20).fit(X[:60], types[:60])


def results(kind, model, inputs):
    """What a model's fitted attributes, summary and predictions hold, by name."""
    found = {name: value for name, value in vars(model).items() if re.fullmatch(r"[a-z]\w*_", name)}
    found |= {f"summary {name}": column for name, column in model.summary().reset_index().items()}
    X = inputs["embedding"]
    if kind == "cells":
        adata = as_anndata(inputs, with_pca=False)[::5].copy()
        found |= {"transform": model.transform(adata), "corrected": model.corrected_expression(adata)}
    elif kind.startswith("cells"):
        found["transform"] = model.transform(X[::5], batch=inputs["batch"][::5])
    elif kind == "shapes":
        new = inputs["specimens"][20:]
        found |= {"transform": model.transform(new), "impute": model.impute(new, return_std=True)}
    elif kind == "flow":
        found["transform"] = model.transform(inputs["flows"][:6])
    else:
        found |= {"proba": model.predict_proba(X[60:80]), "interval": model.predict_interval(X[60:80])}
    arrays = {name: np.asarray(value) for name, value in found.items()}
    return {name: value.astype(str) if value.dtype == object else value for name, value in arrays.items()}


def integrated(inputs):
    """An AnnData with the record that `pp.integrate` writes."""
    adata = as_anndata(inputs, with_pca=True)
    gbalign.pp.integrate(adata, "batch", local_correction=False, uncertainty_added="uncertainty")
    return adata


def write_saved():
    folder = FIXTURES / "saved" / gbalign.__version__
    if folder.exists():
        raise SystemExit(f"{folder} exists, and a release's files never change. Raise the version first.")
    inputs = simulate()
    models = {kind: fit(kind, inputs) for kind in MODELS}
    folder.mkdir(parents=True)
    np.savez_compressed(folder / "inputs.npz", **inputs)
    integrated(inputs).write_h5ad(folder / "integrated.h5ad")
    for kind, model in models.items():
        model.save(folder / f"{kind}.gbalign")
        joblib.dump(model, folder / f"{kind}.joblib", compress=True)
        np.savez_compressed(folder / f"{kind}.npz", **results(kind, model, inputs))


def write_api():
    FIXTURES.mkdir(exist_ok=True)
    (FIXTURES / "public_api.txt").write_text("\n".join([*public_api(), ""]), "utf-8", newline="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["api", "saved"])
    {"api": write_api, "saved": write_saved}[parser.parse_args().what]()
