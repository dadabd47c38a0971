"""Why `ps` answered as it did at one origin."""

from collections import Counter

import numpy as np
from msgspec import Struct

from idlecast.models import walk
from idlecast.models.contract import HOUR_CHANCES
from idlecast.models.history import History
from idlecast.models.sekma.construction import REJECTIONS
from idlecast.models.sekma.past_analyses import UNREACHED, AcceptedModel, Analysis, Outcome
from idlecast.models.sekma.ps import MEAN_PARTIAL, PS

REASONS = REJECTIONS | {UNREACHED: "not built, as an earlier analysis answers", "accepted": "passed every test"}
_ONLY_PORTMANTEAU = "only the portmanteau test rejects, so the stable order of least BIC is used (Sekma, section V.A)"


class AnalysisResult(Struct, frozen=True):
    """On the origin's own sub-series of one analysis. `all_outcomes` counts those of all its sub-series."""

    predictor: str
    outcome: str
    reason: str
    order: int | None
    differenced: bool | None
    correlated_residuals: bool | None
    all_outcomes: dict[str, int]


class Explanation(Struct, frozen=True):
    """`predictor` answered. `partial_predictor` is RDW's choice, which counts only if the hour is predicted partial.

    `uses_mean_partial` says that RDW's answer is not a partial hour, so that the host's mean one would replace it.
    """

    at_s: int
    fitted_at_s: int
    predictor: str
    chances: dict[str, float]
    mean_available_s: float
    mean_unavailable_s: float
    partial_predictor: str
    uses_mean_partial: bool
    analyses: list[AnalysisResult]


def _verdict(analysis: Analysis, outcomes: tuple[Outcome, ...], history: History) -> AnalysisResult:
    number = analysis.hour_numbers(history.clock, np.array([history.end_s]))[0] % analysis.span
    own = outcomes[number]
    keys = [outcome if isinstance(outcome, str) else "accepted" for outcome in outcomes]
    correlated_residuals = own.correlated_residuals if isinstance(own, AcceptedModel) else None
    return AnalysisResult(
        predictor=f"var-{analysis.name}",
        outcome=keys[number],
        reason=_ONLY_PORTMANTEAU if correlated_residuals else REASONS[keys[number]],
        order=own.order if isinstance(own, AcceptedModel) else None,
        differenced=own.differenced if isinstance(own, AcceptedModel) else None,
        correlated_residuals=correlated_residuals,
        all_outcomes=dict(Counter(keys).most_common()),
    )


def explain_ps(model: PS, history: History, stored: walk.StoredFit | None = None) -> Explanation:
    """At the history's end, making up any refit that is due."""
    origin_s = np.array([history.end_s])
    fitted = walk.restore(model, stored) or walk.first_fit(model, history)
    fitted = walk.catch_up(model, history, fitted, history.end_s)
    answer = walk.predict(model, fitted, history, origin_s)
    selector = fitted.params.selector
    rdw = fitted.params.rdw
    if_partial = model.predict_partial(fitted.params, history, origin_s)
    return Explanation(
        at_s=history.end_s,
        fitted_at_s=fitted.at_s,
        predictor=str(answer["predictor"][0]),
        chances={name.removeprefix("p_"): round(float(answer[name][0]), 4) for name in HOUR_CHANCES},
        mean_available_s=round(selector.mean_available_s),
        mean_unavailable_s=round(selector.mean_unavailable_s),
        partial_predictor=str(model.rdw.predict(rdw, history, origin_s)["predictor"][0]),
        uses_mean_partial=bool(if_partial["predictor"][0] == MEAN_PARTIAL),
        analyses=[_verdict(analysis, rdw.outcomes(analysis), history) for analysis in model.rdw.analyses],
    )
