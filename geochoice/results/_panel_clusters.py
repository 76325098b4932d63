"""A fitted panel with clustered effects: its clusters, their borders, the search path and the bootstrap."""

from __future__ import annotations

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geochoice._typing import Array, Axes
from geochoice.design.panel.areas import PanelDesign
from geochoice.geometry.shapes import has_geometry, repair
from geochoice.inference.covariance.bootstrap import replicated
from geochoice.inference.panel.clustered import Clustering, SearchAgain
from geochoice.inference.panel.data import pairs
from geochoice.inference.panel.search import Settings
from geochoice.maps import Theme
from geochoice.report import parts
from geochoice.report.search_path import draw_search_path
from geochoice.results._panel import FixedResult, panel_arrays
from geochoice.weights._checks import check_count

_MOST_COLORS = 12  # clusters that a map can tell apart as categories


class ClusteredResult(FixedResult):
    """A panel whose areas share effects in clusters that a search found.

    Clusters are numbered from 0, from the lowest effect up. Standard errors, ``loo`` and ``llf`` take the
    clusters as given, and so are optimistic; ``bootstrap`` gives errors that allow for the search.

    Attributes
    ----------
    path : pandas.DataFrame
        One row per step of the search: its ``action``, the number of ``moves`` made in it, and the
        ``clusters``, ``rss`` and ``criterion`` after it.
    """

    def __init__(
        self, design: PanelDesign, found: Clustering, settings: Settings, stability: Array | None = None
    ) -> None:
        self._found = found
        self._settings = settings
        self._stability = stability
        self.path = pd.DataFrame(found.path).rename_axis("step")
        super().__init__(
            design,
            found.fit,
            design.slopes,
            [design.names[j] for j in design.slopes],
            title="Clustered fixed effects",
            equation="y = X b + u[cluster] + v",
            facts={"Contiguous": "yes" if settings.contiguous else "not required"},
        )

    def bootstrap(self, draws: int = 200, *, seed: int = 0, n_jobs: int | None = None) -> ClusteredResult:
        """The same fit with errors that allow for the search, and with each border's stability.

        Each draw gives random signs to the within residuals, adds them to the fitted values and repeats
        the whole search. The errors allow for unequal variances, but not for serial correlation.

        Parameters
        ----------
        draws : int
            Each costs about as much as the search did.
        seed : int
            The same seed gives the same result.
        n_jobs : int, optional
            Workers of joblib's active backend. The result does not depend on it.

        Returns
        -------
        ClusteredResult
            A new result. ``bse``, ``conf_int`` and ``effect_se`` are the bootstrap's, and ``borders``
            has a column ``stability``.

        Examples
        --------
        >>> import geochoice as gc
        >>> data = gc.simulate.panel(sigma2_v=0.1)
        >>> fit = gc.clustered_effects("y ~ x", data, unit="unit", time="period", graph="rook", n_clusters=3)
        >>> float(fit.bootstrap(draws=5).borders().query("border")["stability"].min())
        1.0
        """
        draws = check_count("draws", draws, 2)
        seed = check_count("seed", seed, 0)
        replicate = SearchAgain(
            panel_arrays(self._design, self._regressor_columns), self._settings, self._fit
        )
        kind = "wild bootstrap that repeats the search"
        estimate, means = replicated(self._estimate, replicate, draws, seed, n_jobs, kind, with_bias=True)
        effect_variance, stability = np.split(means, [len(self._design.units)])
        fit = replace(self._fit, estimate=estimate, effect_se=np.sqrt(effect_variance))
        return ClusteredResult(self._design, self._found._replace(fit=fit), self._settings, stability)

    def clusters(self) -> pd.DataFrame:
        """One row per cluster: its number of ``areas``, its ``effect``, and its dissolved geometry.

        ``effect_se`` is the root mean square of its areas' errors, which differ only after ``bootstrap``.

        Examples
        --------
        >>> import geochoice as gc
        >>> data = gc.simulate.panel(sigma2_v=0.1)
        >>> fit = gc.clustered_effects("y ~ x", data, unit="unit", time="period", graph="rook", n_clusters=3)
        >>> fit.clusters()["areas"].tolist()
        [9, 9, 18]
        """
        placed = self._fit.labels >= 0
        labels = self._fit.labels[placed]
        sizes = np.bincount(labels)
        _, first_areas = np.unique(labels, return_index=True)
        table = pd.DataFrame(
            {
                "areas": sizes,
                "effect": self._fit.effect[placed][first_areas],
                "effect_se": np.sqrt(np.bincount(labels, self._fit.effect_se[placed] ** 2) / sizes),
            }
        ).rename_axis("cluster")
        if not has_geometry(self._layer):
            return table
        shapes_by_cluster = self._shapes()[placed][np.argsort(labels, kind="stable")]
        groups = np.split(shapes_by_cluster, np.cumsum(sizes)[:-1])
        return gpd.GeoDataFrame(table, geometry=list(map(shapely.union_all, groups)), crs=self._layer.crs)

    def borders(self) -> pd.DataFrame:
        """One row per pair of neighboring areas, with the line that they share.

        ``border`` says whether ``unit`` and ``neighbor`` are in different clusters, and ``gap`` is the
        absolute difference of their effects. After ``bootstrap``, ``stability`` is the share of draws that
        put a border between them.

        Examples
        --------
        >>> import geochoice as gc
        >>> data = gc.simulate.panel(sigma2_v=0.1)
        >>> fit = gc.clustered_effects("y ~ x", data, unit="unit", time="period", graph="rook", n_clusters=3)
        >>> int(fit.borders()["border"].sum())
        9
        """
        i, j = pairs(self._design.adjacency)
        fit = self._fit
        units = self._design.units
        table = pd.DataFrame({"unit": units[i], "neighbor": units[j]})
        table["border"] = fit.labels[i] != fit.labels[j]
        table["gap"] = np.abs(fit.effect[i] - fit.effect[j])
        if self._stability is not None:
            table["stability"] = self._stability
        if not has_geometry(self._layer):
            return table
        shapes = self._shapes()
        lines = shapely.line_merge(shapely.intersection(shapely.boundary(shapes)[i], shapes[j]))
        return gpd.GeoDataFrame(
            table, geometry=np.where(shapely.is_empty(lines), None, lines), crs=self._layer.crs
        )

    def plot_path(self, *, ax: Axes | None = None) -> Axes:
        """The criterion against the number of clusters along the search, with the chosen partition marked.

        Examples
        --------
        >>> import geochoice as gc
        >>> data = gc.simulate.panel(sigma2_v=0.1)
        >>> fit = gc.clustered_effects("y ~ x", data, unit="unit", time="period", graph="rook", n_clusters=3)
        >>> fit.plot_path().get_xlabel()
        'Clusters'
        """
        criterion = "Leave-one-out error" if self._settings.leave_one_out else "Search criterion (BIC type)"
        return draw_search_path(self.path, self.n_clusters, criterion, ax)

    def _diagnostics_section(self) -> str:
        return super()._diagnostics_section() + parts.plot(
            lambda ax: self.plot_path(ax=ax), "The search for clusters"
        )

    def _shapes(self) -> Array:
        return repair(self._layer.geometry.loc[self._design.units].to_numpy())

    def _columns(self) -> pd.DataFrame:
        columns = super()._columns()
        cluster = self._by_area({"cluster": self._fit.labels})["cluster"]
        placed = cluster >= 0
        columns.insert(0, "cluster", cluster if placed.all() else cluster.where(placed).astype("Int64"))
        return columns

    def _themes(self) -> list[Theme]:
        title = "Cluster, from the lowest effect up"
        few = self.n_clusters <= _MOST_COLORS
        return [*super()._themes(), Theme("cluster", title, "categorical" if few else "sequential")]

    def _borders(self) -> gpd.GeoSeries:
        outlines = self.clusters().geometry
        return outlines[shapely.get_dimensions(outlines.to_numpy()) == 2].boundary
