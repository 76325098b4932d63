"""A model fitted in tiles. It holds nothing for single units: those results go to GeoParquet."""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal, NoReturn

import pandas as pd

from geochoice._errors import Advice, InputError, check_choice, warn
from geochoice._typing import Array, Client
from geochoice.distributed._cluster import Workers, opened
from geochoice.distributed._fit.tiling import Tiles
from geochoice.distributed._job import Job
from geochoice.distributed._output import check_output, write_output
from geochoice.distributed._post.estimated import settled
from geochoice.distributed._post.impacts import AverageImpacts, Witnesses
from geochoice.distributed._post.predictions import predict
from geochoice.inference.likelihood.problem import Solution
from geochoice.io.paths import FilePath
from geochoice.post.checks.verdict import Verdict, verdict_table
from geochoice.post.description import Description
from geochoice.post.impacts import discrete_note
from geochoice.post.impacts_table import impacts_table
from geochoice.post.measures import binary_measures, summed_number_measures
from geochoice.report import parts
from geochoice.report.opening.found import impact_findings
from geochoice.report.opening.measure import plain_measure
from geochoice.report.opening.skill import AS_FITTED, hit_sentence
from geochoice.report.opening.words import Reader
from geochoice.report.summary import format_number
from geochoice.results._base import Result


class TiledResult(Result):
    """A model fitted in tiles. See ``Result`` for the estimates and tables.

    Attributes
    ----------
    tiles : int
        The number of tiles.
    halo : int
        The width of their halos, in steps along the graph.
    approximation : float
        The most that any estimate moved, in standard errors, when the halos were last widened by half or
        more. What remains is smaller. It is 0 where wider ones could change nothing.
    """

    _kind = "tiled"

    def __init__(
        self,
        description: Description,
        job: Job,
        solution: Solution,
        *,
        tiles: int,
        halo: int,
        approximation: float,
        scores: dict[Any, Array],
        verdict: Verdict,
        overall_rate: float,
        effects: dict[str, AverageImpacts],
        discrete: dict[str, str],
        client: Client | str | None = None,
    ) -> None:
        """
        Parameters
        ----------
        solution
            From ``without_units``.
        scores, verdict
            The sums behind the measures of fit, and the check for a regional pattern.
        overall_rate
            The outcomes' total over that of their sizes.
        effects, discrete
            The impacts that are known so far, by their ``by``, and what their footnote says.
        """
        import cloudpickle

        self.tiles = tiles
        self.halo = halo
        self.approximation = approximation
        self._job = cloudpickle.dumps(job)
        self._client = client
        self._scores = scores
        self._solution = solution
        self._verdict = verdict
        self._overall_rate = overall_rate
        self._is_binary = solution.problem.family.outcome_type == "binary"
        self._has_field = any(component.role == "region" for component in solution.problem.components)
        self._effects = effects
        self._discrete = discrete
        super().__init__(description, pd.DataFrame())

    def _unopened_job(self) -> Job:
        return pickle.loads(self._job)

    def impacts(
        self,
        alpha: float = 0.05,
        *,
        by: Literal["term", "variable"] = "term",
        client: Client | str | None = None,
    ) -> pd.DataFrame:
        """Average direct, indirect and total effects over the whole layer, as for ``geochoice.probit``.

        ``by="term"`` was computed with the fit. ``by="variable"`` reads the layer again, on ``client``
        as in ``to_parquet``.
        """
        check_choice("by", by, ("term", "variable"))
        if by not in self._effects:
            job = self._unopened_job().opened()
            with self._tiled(job, client) as tiles:
                self._effects[by] = Witnesses(tiles).effects(tiles, self._solution, by)
        names, values, jacobian, notes, variance = self._effects[by]
        for note in notes:
            warn(note)
        cov = self._solution.estimate.cov
        return impacts_table(pd.Index(names, name=by), values, jacobian, cov, alpha, variance)

    def check(self) -> pd.DataFrame:
        """The row ``regional_pattern`` of ``geochoice.probit``'s ``check``, which was computed with the fit."""
        return verdict_table({"regional_pattern": self._verdict})

    def to_parquet(
        self, path: FilePath, *, overwrite: bool = False, client: Client | str | None = None
    ) -> None:
        """Write every input row once, with the columns that a fit on one machine adds, to a folder.

        The layer is read and tiled again; ``output=`` in the fit spares that.

        Parameters
        ----------
        path
            A folder that does not exist yet, or is empty. It appears only when it is complete.
        overwrite
            Replace the output of an earlier fit. No other folder is ever replaced.
        client
            As in the fit. By default the fit's own, if it is still open.
        """
        job = self._unopened_job().opened()
        check_output(path, job.source, overwrite=overwrite)
        with self._tiled(job, client) as tiles:
            results = predict(
                tiles, settled(tiles, self._solution), self._solution, self._overall_rate, with_columns=True
            )
            write_output(tiles.workers, job.source, results, path, overwrite=overwrite)

    @contextmanager
    def _tiled(self, job: Job, client: Any) -> Iterator[Tiles]:
        if client is None and getattr(self._client, "status", "running") == "running":
            client = self._client
        with opened(client) as live:
            yield job.tiles(Workers(live), self._solution.problem.family, self.halo)

    def predict(self, *args: Any, **options: Any) -> NoReturn:
        """Not for a tiled fit: use ``to_parquet``."""
        self._columns()

    def _columns(self) -> NoReturn:
        raise InputError(
            "A tiled fit keeps nothing for single units in this process. Write the predictions with ",
            Advice(
                "to_parquet(folder), then read the part that you need with geopandas.read_parquet.", "--out."
            ),
        )

    def _themes(self) -> NoReturn:
        self._columns()

    def _measures(self) -> dict[str, object]:
        if not self._is_binary:
            return super()._measures() | summed_number_measures(self.nobs, self._scores)
        independent = list(self._scores) == ["marginal"]
        return super()._measures() | binary_measures(self._description, self._scores, independent)

    def _footnotes(self) -> list[str]:
        return super()._footnotes() + discrete_note(self._discrete)

    def _findings(self, reader: Reader) -> str:
        return impact_findings(
            self.impacts(), plain_measure(self._description, reader, is_chance=self._is_binary), reader
        )

    def _skill(self, reader: Reader) -> str:
        measures: dict[str, Any] = self._measures()
        if self._is_binary:
            sentence = hit_sentence(measures["Hit rate"], measures["Hit rate, constant"])
        else:
            sentence = (
                f"Its predictions typically miss by {format_number(measures['RMSE'])}, against "
                f"{format_number(measures['RMSE, constant'])} with no regressors."
            )
        return parts.paragraph(sentence) + parts.note(AS_FITTED)

    def _sections(self) -> parts.Sections:
        return {"Impacts": lambda: parts.impacts(self.impacts())}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_client": None}
