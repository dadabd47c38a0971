"""When `auto` refits: often while a host is new and each day teaches much, then seldom."""

from idlecast.models.contract import Model, P
from idlecast.models.history import DAY, HOUR, WEEK

# Up to each age, the time between refits.
_REFIT_EVERY_S_BY_AGE_S = {DAY: 6 * HOUR, WEEK: DAY, 3 * WEEK: WEEK // 2, 13 * WEEK: WEEK, 26 * WEEK: 2 * WEEK}


class OnlineModel(Model[P]):
    """A model whose refit learns only from what happened since the last one.

    Its features are read afresh from the history at each origin, so only its weights wait for a refit.
    """

    chained = True
    refit_every_s = 4 * WEEK

    def next_refit_s(self, at_s: int, born_s: int) -> int:
        every_s = self.refit_every_s
        for age_s, young_every_s in _REFIT_EVERY_S_BY_AGE_S.items():
            if at_s - born_s < age_s:
                every_s = min(every_s, young_every_s)
        return (at_s // every_s + 1) * every_s
