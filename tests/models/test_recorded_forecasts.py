"""No forecast changes by accident."""

import pytest

from tests.models import recording

ADVICE = "if the change is meant, run `python -m tests.models.recording` and commit the diff"
# A prediction is rounded for publishing, so the same noise can move a figure by one in its last place.
LAST_PLACES = {".load": 0.1, ".outlook": 0.01, ".safe_s": 1, ".plans": 1, ".points": 1, "": 1e-4}


@pytest.mark.parametrize(("kind", "name"), recording.MODELS)
def test_a_model_forecasts_what_was_recorded(kind, name):
    recorded = {label: values for label, values in recording.read(kind).items() if label.split()[0] == name}
    lines = recording.model_lines(kind, name)
    assert lines.keys() == recorded.keys(), ADVICE
    for label, values in lines.items():
        assert values == recording.close_to(recorded[label]), f"{label}: {ADVICE}"


def test_no_recorded_model_has_gone():
    recorded = {(kind, label.split()[0]) for kind in recording.KINDS for label in recording.read(kind)}
    assert recorded <= set(recording.MODELS)


def test_the_assembled_prediction_is_what_was_recorded():
    recorded = recording.read("prediction")
    lines = recording.prediction_lines()
    assert lines.keys() == recorded.keys(), ADVICE
    for label, values in lines.items():
        last_place = next(place for part, place in LAST_PLACES.items() if part in label)
        assert values == recording.close_to(recorded[label], 1e-5, 1.01 * last_place), f"{label}: {ADVICE}"
