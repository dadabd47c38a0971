"""When `auto` refits: often while a host is new and each day teaches much, then seldom."""

from idlecast.models.contract import Model
from idlecast.models.history import DAY, HOUR, WEEK

# Up to this age, refit this often.
_YOUNG_S = ((DAY, 6 * HOUR), (WEEK, DAY), (3 * WEEK, WEEK // 2), (13 * WEEK, WEEK), (26 * WEEK, 2 * WEEK))


class Learner(Model):
    """A model whose refit digests only what happened since the last one.

    Its inputs are read afresh from the history at each origin, so only its weights wait for a refit.
    """

    chained = True
    refit_every_s = 4 * WEEK

    def next_refit_s(self, at_s: int, born_s: int) -> int:
        every_s = min([self.refit_every_s, *(every_s for age_s, every_s in _YOUNG_S if at_s - born_s < age_s)])
        return (at_s // every_s + 1) * every_s
