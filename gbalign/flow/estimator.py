"""Capacities and bottlenecks of a flow network."""

from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from sklearn.base import TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from gbalign._checks import check_choice, check_level
from gbalign._estimator import BridgedEstimator, Seed
from gbalign.flow.checks import warn_of_contradictions, warn_of_varying_load
from gbalign.flow.graph import Edges, read_edges
from gbalign.flow.load import find_peak
from gbalign.flow.measurements import Moments, checked_flows
from gbalign.flow.problem import Settings, standardise
from gbalign.flow.projection import nearest_flows

_GAP_WEIGHT = 1e-6  # of the fitted flow where a row has no value, against 1 for the noisiest meter
_GAP_BARRIER = 1e-11 * _GAP_WEIGHT  # weak enough not to push a nearly idle gap off zero


class MaxFlowCapacityEstimator(TransformerMixin, BridgedEstimator):
    """Estimate a network's true capacities and bottlenecks from flows measured at saturation.

    The measurements are noisy copies of one maximum flow of the true capacities, and each design capacity is
    a noisy copy of the true one. The posterior has a mode for every cut that may be the minimum, and `fit`
    samples across them.

    Parameters
    ----------
    graph : networkx.DiGraph, networkx.MultiDiGraph, DataFrame or list
        The network, of at most 5,000 edges. The ``"capacity"`` of each edge is its design value, and 0 closes
        it. A DataFrame has the columns ``source``, ``target`` and ``capacity``, and a list has such triples.
        No flow passes through a node numbered below ``graph.graph["first_thru_node"]``, as in TNTP files.
    source, sink : node or list of nodes, optional
        Where flow enters and leaves. By default ``graph.graph["source"]`` and ``graph.graph["sink"]``.
    design_error : {"auto", "absolute", "relative"}, float, array of shape (n_edges,) or dict, default "auto"
        How far design values lie from the truth. The standard deviation is learned as one value for all
        edges ("absolute", the paper's), as a share of each design value ("relative"), or as a blend of the
        two ("auto"). Numbers give it, in the units of the flows. A dict or Series names the edges.
    flow_error : {"auto", "equal"}, default "auto"
        The noise of a measurement, which is always learned. "auto" gives each edge its own where repeated
        measurements show that they differ. "equal", the paper's, has one for all edges.
    load : {"auto", "varying", "full"}, default "auto"
        Whether some rows were measured below capacity. "auto" tests for that. If so it warns, and fits the
        rows at the highest load. "varying" does the same without the warning. "full" takes every row as
        saturated.
    routing : {"auto", "uniform"}, default "auto"
        Which of several maximum flows to expect. "auto" allows that edges off the minimum cut are exactly
        full or empty. "uniform", the paper's, spreads evenly over them; it is implied by ``calibrate=False``
        and by a numeric `barrier_strength`.
    prior : {"auto", "paper"}, default "auto"
        Vague priors that follow the data's units, or the paper's, which suit flows between 1 and 10.
    calibrate : bool, default True
        Whether to divide out the kernel's normaliser. Without that, cuts with few edges are favoured.
    bridge_strength : "auto" or float, default "auto"
        The kernel's λ; "auto" is 200. It cancels from the calibrated limit, so it matters only with
        ``calibrate=False`` or a numeric `barrier_strength`.
    barrier_strength : "auto" or float, default "auto"
        The barrier's t, per typical flow. "auto" takes the limit of large t (weighing cuts at t = 1000 if
        ``calibrate=False``). A number samples the density at that t, by NUTS, far more slowly.
    n_draws, n_chains : int, default 500 and 4
        The draws that `fit` keeps from each chain, and the number of chains.
    random_state : int, RandomState, Generator or None, default 0
        The seed.

    Attributes
    ----------
    edges_ : list of tuple
        The edges, in the order of ``graph.edges`` or of the table. Every array follows it.
    sources_, sinks_ : list
        The terminal nodes.
    capacity_, flow_ : ndarray of shape (n_edges,)
        Posterior means of the true capacity (β) and of the flow (z).
    bottleneck_probability_ : ndarray of shape (n_edges,)
        The probability that the edge is on the minimum cut.
    max_flow_ : float
        The posterior mean of the total flow from source to sink.
    flow_error_ : ndarray of shape (n_edges,)
        The standard deviation of one measurement.
    load_ : ndarray of shape (n_observations,)
        Each row's flow as a share of the maximum. All are 1 unless the rows were found to differ.
    n_features_in_ : int
        The number of edges.

    Examples
    --------
    >>> import numpy as np
    >>> from gbalign import MaxFlowCapacityEstimator
    >>> pipes = [("well", "pump", 10.0), ("pump", "town", 6.0)]
    >>> flows = np.random.default_rng(0).normal(5.5, 0.3, size=(100, 2))
    >>> model = MaxFlowCapacityEstimator(pipes, source="well", sink="town", design_error=0.5).fit(flows)
    >>> model.capacity_.round(1).tolist(), model.bottleneck_probability_.round(2).tolist()
    ([10.0, 5.5], [0.0, 1.0])
    """

    def __init__(
        self,
        graph: Any = None,
        source: Any = None,
        sink: Any = None,
        *,
        design_error: Any = "auto",
        flow_error: str = "auto",
        load: str = "auto",
        routing: str = "auto",
        prior: str = "auto",
        calibrate: bool = True,
        bridge_strength: float | str = "auto",
        barrier_strength: float | str = "auto",
        n_draws: int = 500,
        n_chains: int = 4,
        random_state: Seed = 0,
    ) -> None:
        self.graph = graph
        self.source = source
        self.sink = sink
        self.design_error = design_error
        self.flow_error = flow_error
        self.load = load
        self.routing = routing
        self.prior = prior
        self.calibrate = calibrate
        self.bridge_strength = bridge_strength
        self.barrier_strength = barrier_strength
        self.n_draws = n_draws
        self.n_chains = n_chains
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Sample the posterior, and keep its summaries.

        Parameters
        ----------
        X : array or DataFrame of shape (n_observations, n_edges)
            Measured flows, with NaN for a gap. An array follows the order of the edges. A DataFrame's columns
            name them, as ``(u, v)`` or ``"u->v"``, in any order, and may leave out edges without a meter.
        y : None
            Ignored.

        Returns
        -------
        self

        Warns
        -----
        DataWarning
            If the flows are not conserved, far exceed the capacities, hold wild values, differ in load or
            are not a maximum.
        ConvergenceWarning
            If the chains disagree.
        """
        from gbalign.flow.posterior import sample_flows  # loads JAX

        edges = read_edges(self.graph, self.source, self.sink)
        settings = Settings.of(self.get_params(deep=False), edges)
        check_choice("load", self.load, ("auto", "varying", "full"))
        flows = checked_flows(X, edges)
        load = np.ones(len(flows))
        if self.load != "full" and (peak := find_peak(flows)):
            flows, load = peak.flows, peak.load
            if self.load == "auto":
                warn_of_varying_load(peak)
        moments = Moments.of(flows)
        problem = standardise(edges, moments, settings)
        size = {"n_draws": self.n_draws, "n_chains": self.n_chains}
        tree = sample_flows(edges, problem, finite=settings.finite, method="auto", seed=self._seed(), **size)
        draws = {
            name: np.concatenate(values.to_numpy()) for name, values in tree["posterior"].data_vars.items()
        }
        self._set_state(
            {
                "edges": edges._asdict(),
                "measurements": moments._asdict(),
                "settings": settings._asdict(),
                "capacity_draws": draws["capacity"],
                "flow": draws["flow"].mean(axis=0),
                "flow_deviation": problem.unit * (draws["flow"] / problem.unit).std(axis=0),
                "bottleneck_probability": draws["bottleneck"].mean(axis=0),
                "max_flow": float(draws["max_flow"].mean()),
                "flow_error": draws["flow_error"].mean(axis=0),
                "max_flow_draws": draws["max_flow"],
                "load": load,
            }
        )
        warn_of_contradictions(edges, flows, problem, self.flow_, self.bottleneck_probability_)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Replace each row by the nearest flow that is conserved and lies between 0 and `capacity_`.

        Precise meters move least. A gap gets the value that conservation implies or, where that leaves it
        open, the fitted flow.

        Parameters
        ----------
        X : array or DataFrame of shape (n_observations, n_edges)
            Measured flows, as for `fit`.

        Returns
        -------
        ndarray of shape (n_observations, n_edges)
            In the order of `edges_`.
        """
        check_is_fitted(self)
        flows, network, is_open = checked_flows(X, self._edges), self._edges.network(), self._edges.open
        unit = self.max_flow_ / self.bottleneck_probability_.sum()
        target = np.where(np.isnan(flows), self.flow_, flows)[:, is_open] / unit
        precision = (self.flow_error_.max() / self.flow_error_) ** 2
        weight = np.where(np.isnan(flows), _GAP_WEIGHT, precision)[:, is_open]
        result = np.zeros(flows.shape)
        result[:, is_open] = nearest_flows(
            network, network.usable, target, weight, self.capacity_[is_open] / unit, barrier=_GAP_BARRIER
        )
        return np.minimum(unit * result, self.capacity_)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log predictive density of a measured value. Higher is better.

        Parameters
        ----------
        X : array or DataFrame of shape (n_observations, n_edges)
            Measured flows, as for `fit`. Gaps are left out.
        y : None
            Ignored.

        Returns
        -------
        float
            Under a normal about `flow_` whose variance adds the flow's uncertainty to the measurement's.
        """
        check_is_fitted(self)
        flows = checked_flows(X, self._edges)
        if np.isnan(flows).all():
            raise ValueError(
                "There is nothing to score: every flow is NaN. Give at least one measured value."
            )
        spread = np.hypot(self.flow_error_, self._fitted["flow_deviation"])
        return float(np.nanmean(stats.norm.logpdf(flows, self.flow_, spread)))

    def summary(self, *, level: float = 0.9) -> pd.DataFrame:
        """Tabulate the edges.

        Parameters
        ----------
        level : float, default 0.9
            The probability of each equal-tailed credible interval.

        Returns
        -------
        DataFrame
            A row per edge: ``source``, ``target``, ``design``, ``capacity`` with its interval ``lower`` to
            ``upper``, ``flow``, ``bottleneck_probability`` and ``n_measured``.
        """
        check_is_fitted(self)
        check_level(level)
        lower, upper = np.quantile(self._fitted["capacity_draws"], [(1 - level) / 2, (1 + level) / 2], axis=0)
        columns = {
            "source": [name[0] for name in self.edges_],
            "target": [name[1] for name in self.edges_],
            "design": self._edges.design,
            "capacity": self.capacity_,
            "lower": lower,
            "upper": upper,
            "flow": self.flow_,
            "bottleneck_probability": self.bottleneck_probability_,
            "n_measured": self._moments.n,
        }
        return pd.DataFrame(columns, index=pd.Index(self._edges.labels(), name="edge"))

    def max_flow_interval(self, *, level: float = 0.9) -> tuple[float, float]:
        """The equal-tailed credible interval of the total flow from source to sink.

        Parameters
        ----------
        level : float, default 0.9
            The interval's probability.

        Returns
        -------
        lower, upper : float
        """
        check_is_fitted(self)
        check_level(level)
        if (totals := self._fitted["max_flow_draws"]) is None:  # not stored, but implied by the capacities
            network, capacities = self._edges.network(), self._fitted["capacity_draws"][:, self._edges.open]
            totals = [capacity[network.minimum_cut(capacity)].sum() for capacity in capacities]
        lower, upper = np.quantile(totals, [(1 - level) / 2, (1 + level) / 2])
        return float(lower), float(upper)

    def sample_posterior(
        self, n_draws: int = 500, *, n_chains: int = 4, method: str = "auto", random_state: Seed = None
    ) -> xr.DataTree:
        """Draw capacities, flows and minimum cuts from the posterior.

        Parameters
        ----------
        n_draws : int, default 500
            The draws kept from each chain. The chains run longer, and are thinned, until they agree. For
            "cuts", the diagnostics in ``attrs`` are those of at least 500 draws a chain.
        n_chains : int, default 4
            The number of chains. They start in different cuts.
        method : {"auto", "cuts", "nuts", "laplace", "variational"}, default "auto"
            "cuts" is Gibbs sampling along cycles, with reversible jumps between cuts. "auto" chooses it
            unless `barrier_strength` is a number. The other three take each draw's cut from it, and draw the
            rest again in the six likeliest cuts, for networks of at most 400 edges.
        random_state : int, RandomState, Generator or None, optional
            The seed. By default the estimator's.

        Returns
        -------
        xarray.DataTree
            ``posterior`` has ``capacity``, ``flow``, ``bottleneck``, ``design_error`` and ``flow_error`` by
            ``edge``, and ``max_flow``; both errors are standard deviations. ``sample_stats`` numbers
            each draw's ``cut`` and, for the last three methods, marks the draws that were ``redrawn``.
        """
        from gbalign.flow.posterior import sample_flows  # loads JAX

        check_is_fitted(self)
        return sample_flows(
            self._edges,
            standardise(self._edges, self._moments, self._settings),
            finite=self._settings.finite,
            n_draws=n_draws,
            n_chains=n_chains,
            method=method,
            seed=self._seed(random_state),
        )

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The edges' labels, such as ``"u->v"``, which name the columns of `transform`."""
        check_is_fitted(self)
        return np.array(self._edges.labels(), dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _options(self) -> dict[str, Any]:
        edges = self._edges
        error = (
            self.design_error if isinstance(self.design_error, str | Real) else self._settings.design_error
        )
        # The graph is rebuilt from the state. A set or a range of terminals is not plain data.
        terminals = {"source": edges.sources, "sink": edges.sinks}
        terminals = {role: nodes[0] if len(nodes) == 1 else nodes for role, nodes in terminals.items()}
        return super()._options() | terminals | {"graph": None, "design_error": error}

    @classmethod
    def _restore(cls, options: dict[str, Any], state: dict[str, Any]) -> Self:
        return super()._restore(options | {"graph": Edges(**state["edges"]).as_graph()}, state)

    def _state(self) -> dict[str, Any]:
        return self._fitted

    def _set_state(self, state: dict[str, Any]) -> None:
        self._fitted = state
        self._edges = Edges(**state["edges"])
        self._moments = Moments(**state["measurements"])
        self._settings = Settings(**state["settings"])
        self.edges_ = list(self._edges.names)
        self.sources_, self.sinks_ = list(self._edges.sources), list(self._edges.sinks)
        self.n_features_in_ = len(self.edges_)
        self.capacity_ = state["capacity_draws"].mean(axis=0)
        self.flow_ = state["flow"]
        self.bottleneck_probability_ = state["bottleneck_probability"]
        self.max_flow_ = state["max_flow"]
        self.flow_error_ = state["flow_error"]
        self.load_ = state["load"]
