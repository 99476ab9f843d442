"""Where a step's results go in an AnnData. They are stored last, so that a failure changes nothing."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gbalign._annotated import is_anndata
from gbalign._messages import listing
from gbalign.cells.estimator import GradientBridgedProcrustes

if TYPE_CHECKING:
    from anndata import AnnData

Results = dict[str, dict[str, Any]]  # what to set in "obs", "obsm", "layers" and "uns"

_RESERVED = ("", ".", "_index")


class Keys(NamedTuple):
    """The names under which results are stored. Those that are None are not computed."""

    key_added: str = "X_gbalign"
    uncertainty_added: str | None = None
    layer_added: str | None = None
    match_probability_added: str | None = None

    def given(self) -> dict[str, str]:
        """The keys that are in use, by option."""
        return {option: key for option, key in self._asdict().items() if key is not None}

    def check(self, model: GradientBridgedProcrustes) -> None:
        """Refuse names that no file can hold, or that would replace what the model reads."""
        for option, key in ({"key_added": self.key_added} | self.given()).items():
            check_key(option, key)
        taken = columns_read(model)
        for option in ("uncertainty_added", "match_probability_added"):
            if (key := getattr(self, option)) in taken:
                raise ValueError(
                    f"{option}={key!r} would replace the batches, or another column in use. Choose "
                    "another name."
                )
            taken += [key] if key else []

    def results(
        self, model: GradientBridgedProcrustes, adata: "AnnData", *, fitted: bool, batch: Any = None
    ) -> Results:
        """The model's results for `adata`, which may be the cells that it was `fitted` on."""
        cells = None if fitted else adata
        aligned = model.transform(cells, batch=batch)
        results: Results = {"obs": {}, "obsm": {self.key_added: as_array(aligned)}, "layers": {}, "uns": {}}
        if self.uncertainty_added is not None:
            results["obs"][self.uncertainty_added] = model.uncertainty(cells, batch=batch)
        if self.match_probability_added is not None:
            results["obs"][self.match_probability_added] = model.match_probability(cells, batch=batch)
        if self.layer_added is not None:
            results["layers"][self.layer_added] = model.corrected_expression(adata, batch=batch)
        return results


def as_array(aligned: Any) -> Any:
    """An embedding without the labels that `set_output` gives it. A lazy one stays lazy."""
    return aligned.to_numpy() if hasattr(aligned, "to_numpy") else aligned


def columns_read(model: GradientBridgedProcrustes) -> list[str]:
    """The ``obs`` columns that the model's options name."""
    options = (model.batch_key, model.label_key, model.condition_key, model.covariate_keys)
    return [key for option in options if option is not None for key in np.atleast_1d(option).tolist()]


def check_key(option: str, key: Any) -> None:
    """Refuse a name that no file can hold."""
    if not isinstance(key, str) or key in _RESERVED or "/" in key:
        raise ValueError(
            f"{option} must be a name that an .h5ad file can store: without '/', and not one of "
            f"{listing(_RESERVED)}; got {key!r}."
        )


def check_cells(adata: Any, argument: str, *, copy: bool) -> None:
    """Refuse what is not an AnnData that can take results."""
    if not is_anndata(adata):
        raise TypeError(
            f"{argument} must be an AnnData; got {type(adata).__name__}. For arrays, use "
            "GradientBridgedProcrustes."
        )
    if adata.isbacked and adata.is_view and not copy:
        raise ValueError(
            "A view of a backed AnnData cannot be changed. Pass copy=True, or call to_memory() first."
        )


def store(adata: "AnnData", results: Results, *, copy: bool = False) -> "AnnData | None":
    """Put the results in `adata`, or in a copy that is returned."""
    if copy:
        adata = adata.to_memory(copy=True) if adata.isbacked else adata.copy()
    # obsm comes first: setting it turns a view into an AnnData of its own.
    for slot in ("obsm", "obs", "layers", "uns"):
        for key, value in results[slot].items():
            getattr(adata, slot)[key] = value
    return adata if copy else None
