"""A ridge regression for each step ahead, on the load's recent shape and its daily and weekly profile."""

from collections.abc import Iterator

import numpy as np

from idlecast.models.auto.packing import pack, unpack
from idlecast.models.contract import Params
from idlecast.models.history import DAY, SLOT_S, WEEK, Floats, Ints, Load
from idlecast.models.load.base import Estimate, LoadModel, exponential_weights, filtered, observed, training_slots

_PER_DAY, _PER_WEEK = DAY // SLOT_S, WEEK // SLOT_S
_MEAN_SPANS = np.array([[6], [12], [24], [48], [96], [_PER_DAY]])
_DAYS_BACK = np.arange(1, 22)[:, None]
_FADE_SLOTS = 100  # before any fit, the load returns to its mean over about eight hours
_STALE_SLOTS = 12
_RECENCY = exponential_weights(1 / 48, 144)
_MEMORY_SLOTS = 13 * _PER_WEEK
_STIFFNESS = 100  # the penalty one step ahead, in slots' worth of data


class _Series:
    """The load up to some slot. In a gap, the last value fades to the week's mean."""

    def __init__(self, load: Load, last_slot: int) -> None:
        percent = observed(load, np.arange(load.first_slot, last_slot + 1))
        seen, places = np.isfinite(percent), np.arange(len(percent))
        self._totals = np.append(0, np.cumsum(np.where(seen, percent, 0)))
        self._counts = np.append(0, np.cumsum(seen))
        latest = np.maximum.accumulate(seen * places)
        held = np.nan_to_num(percent[latest])
        self.week = self.mean(places, _PER_WEEK, held)
        self.percent = self.week + (held - self.week) * np.exp((latest - places) / _STALE_SLOTS)
        high = self.percent > self.week + 1e-6
        self.age = places - np.maximum.accumulate(np.append(False, high[1:] != high[:-1]) * places)

    def sums(self, places: Ints, span: Ints | int) -> tuple[Floats, Ints]:
        """The total and the number of the observations in the `span` slots that end with each place."""
        after, first = np.maximum(places + 1, 0), np.maximum(places + 1 - span, 0)
        return self._totals[after] - self._totals[first], self._counts[after] - self._counts[first]

    def mean(self, places: Ints, span: Ints | int, unseen: Floats) -> Floats:
        total, count = self.sums(places, span)
        return np.where(count > 0, total / np.maximum(count, 1), unseen)

    def shape(self, places: Ints) -> Floats:
        lags = self.percent.take(places - np.arange(12)[:, None], mode="clip")
        now, pull = lags[0], self.week[places] - lags[0]
        means = self.mean(places, _MEAN_SPANS, now) - now
        jump = now - lags[1]
        # Small moves tend to go on and jumps do not; a long stay on one side of the mean differs from a short one.
        drifts = np.abs(jump), jump.clip(-3, 3), (now - lags[3]).clip(-5, 5), means[1].clip(-5, 5)
        first = max(int(places[0]) - len(_RECENCY), 0)
        changes = np.abs(np.diff(self.percent[first:], prepend=self.percent[first]))
        restless = np.tanh(filtered(changes, _RECENCY)[places - first] / (np.abs(pull) / 5 + 1))
        fresh = np.exp(-self.age[places] / np.array([[2], [8], [32]]))
        sides = fresh * np.maximum(pull, 0), fresh * np.minimum(pull, 0), pull, np.abs(pull), pull * restless
        return np.vstack([np.diff(lags[:4], axis=0), means, lags.min(0) - now, lags.max(0) - now, *drifts, *sides])

    def profiles(self, places: Ints, step: int, weights: Floats) -> Floats:
        """How far the load `step` on usually is from the mean: in that slot, in that hour, and on this weekday."""
        rows, week = [], self.week[places]
        for span, every in ((1, 1), (13, 1), (5, 7)):
            days = slice(every - 1, None, every)
            total, count = self.sums(places + step + span // 2 - _PER_DAY * _DAYS_BACK[days], span)
            rows.append((weights[days] * (total - count * week)).sum(0) / ((weights[days] * count).sum(0) + span / 3))
        return np.array(rows)


class LoadRidge(LoadModel):
    window_s = 4 * WEEK

    def _designs(self, load: Load, slots: Ints) -> Iterator[tuple[Floats, Floats]]:
        """For each step: a first guess at each slot, and the inputs that correct it."""
        series, places = _Series(load, int(slots[-1])), slots - load.first_slot
        shape, now, week = series.shape(places), series.percent[places], series.week[places]
        # Days are 288 slots apart, so the profile slips by an hour for a while when the clocks change.
        weights = np.exp(-_DAYS_BACK / 14) * np.where(_DAYS_BACK % 7 == 0, 2, 1)
        present = series.profiles(places, 0, weights)
        for step in self.steps:
            guess = week + (now - week) * np.exp(-step / _FADE_SLOTS)
            yield guess, np.vstack([shape, present, series.profiles(places, step, weights)])

    def learn(self, load: Load) -> Params:
        return self.learn_more({}, load)

    def learn_more(self, params: Params, load: Load) -> Params:
        """Adds the targets observed since `params` were learnt to their running sums, which fade."""
        done = params.get("slot", load.first_slot)
        slots = training_slots(load, 0)
        slots = slots[slots > done - max(self.steps)]
        if not len(slots):
            return params
        sums: list[str] = []
        weights = []
        for step, (guess, inputs) in zip(self.steps, self._designs(load, slots), strict=True):
            table = np.vstack([inputs, observed(load, slots + step) - guess, np.ones(len(slots))])
            table = table[:, np.isfinite(table[-2]) & (slots + step > done)]
            products = table @ table.T
            if params:
                kept = np.exp((done - slots[-1]) / _MEMORY_SLOTS)
                products += kept * unpack(params["sums"][len(sums)]).reshape(products.shape)
            gram, pull, count = products[:-2, :-2], products[:-2, -2], products[-1, -1]
            sizes = gram.diagonal() / max(count, 1)
            # Errors overlap more the further ahead they lie, so the same slots hold less evidence.
            penalty = _STIFFNESS * step**0.7 * np.diag((sizes + sizes.mean()) / 2 + 0.01)
            sums.append(pack(products))
            weights.append(np.linalg.solve(gram + penalty, pull).round(6).tolist())
        return {"slot": int(slots[-1]), "sums": sums, "weights": weights}

    def estimate(self, params: Params, load: Load, slots: Ints) -> Estimate:
        designs = enumerate(self._designs(load, slots))
        columns = [guess + (params["weights"][step] @ inputs if params else 0) for step, (guess, inputs) in designs]
        return Estimate(np.array(columns).T)
