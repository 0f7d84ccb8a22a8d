"""Finds the times at which a covariate is given: those stated, or a column, or an index."""

from collections.abc import Mapping

import numpy as np

from jaxpf import _errors
from jaxpf._data import arrays, stamps, tables, time_index
from jaxpf._data.tables import Raw
from jaxpf._data.time_index import Index

# A column called "month" or "t" may well be a covariate.
_TIME_COLUMNS = frozenset({"time", "times", "date", "dates", "datetime", "timestamp"})


class Knots:
    """Splits named covariates from any column of their times, and says which times each has.

    Args:
        stated: `covariate_times`.
        span: the first and the last time at which the covariates are needed.
    """

    def __init__(self, covariates: Mapping[Raw, Raw], stated: Raw, span: np.ndarray) -> None:
        tabled = {name: x for name, x in covariates.items() if not callable(x)}
        named = [name for name in tabled if str(name).lower() in _TIME_COLUMNS]
        dated = [name for name, x in tabled.items() if stamps.are_dates(x, or_text=name in named)]
        columns = [name for name in dated if name in named] or dated or named
        self.covariates = {name: x for name, x in covariates.items() if name not in dated}
        self.stated, self.span = stated, span
        self.column = (tabled[columns[0]], columns[0]) if len(columns) == 1 else None
        self.are_needed = any(
            self._needs_stated(x) for name, x in tabled.items() if name in self.covariates
        )

    def of(self, covariate: Raw, label: str) -> tuple[Raw, str]:
        """Its times, and what to call them."""
        index = _index_of(covariate)
        if self.stated is not None and self._takes_stated(covariate, label):
            return self._stated_for(index), "`covariate_times`"
        if self.column and (index is None or self._may_replace(self.column[0], index)):
            return self.column[0], f"The column {self.column[1]!r} of the covariates"
        if index is None:
            raise ValueError(f"Give `covariate_times` for {label}, or index it by time.")
        if time_index.counts_rows(index) and not time_index.may_be_years(index):
            _errors.warn(
                f"The index of {label} looks like row numbers, and is taken for its times. Pass "
                "`covariate_times`. If it does hold the times, name it: .rename_axis('time')."
            )
        return index, f"The index of {label}"

    def _may_replace(self, column: Raw, index: Index) -> bool:
        """Numbers that do not span the timeline may be a covariate, such as the time of day."""
        times = np.asarray(column)
        if times.shape != index.shape or not time_index.counts_rows(index):
            return False
        if times.dtype.kind not in "iuf" or self.span.dtype.kind == "M":
            return True
        gaps = np.diff(times.astype(np.float64))
        reach = gaps.max(initial=0)
        spans = times[0] - reach / 2 <= self.span[0] and self.span[1] <= times[-1] + reach
        return bool(spans and (gaps >= 0).all())

    def _stated_for(self, index: Index | None) -> Raw:
        """Less the rows that the covariate has dropped, if both come from one table."""
        if index is None or not tables.is_pandas(self.stated) or self.are_needed:
            return self.stated
        labels = self.stated.index
        has_fewer = len(index) < len(labels) and time_index.counts_rows(index)
        is_subset = has_fewer and labels.is_unique and index.isin(labels).all()
        return self.stated.loc[index] if is_subset else self.stated

    def _takes_stated(self, covariate: Raw, label: str) -> bool:
        index = _index_of(covariate)
        if index is None or self._needs_stated(covariate):
            return True
        fits = np.shape(self._stated_for(index))[:1] == (len(index),)
        if fits and (not self.are_needed or list(index) == list(self.stated)):
            return True
        # Beside arrays, which have no times of their own, it may be meant for those alone.
        if fits or not self.are_needed:
            cause = "other covariates need" if fits else "another number of rows is in"
            _errors.warn(
                f"The times of {label} are taken from its index, since {cause} `covariate_times`. "
                "To use those, pass it as .to_numpy(), with one row for each."
            )
        return False

    def _needs_stated(self, covariate: Raw) -> bool:
        index = _index_of(covariate)
        if index is None or (type(index).__name__ == "RangeIndex" and index.name is None):
            return True
        if tables.is_xarray(covariate):
            return np.shape(self.stated)[:1] == (len(index),)
        # A column of the same table.
        return tables.is_pandas(self.stated) and index.equals(self.stated.index)


def _index_of(covariate: Raw) -> Index | None:
    return next(iter(arrays.time_indexes(covariate)), None)
