import copy

import spectral_instanton as si
from spectral_instanton._dynamics.model import Model


def test_a_transition_leaves_the_model_that_it_starts_from_alone(monkeypatch):
    made = []
    build = Model.__init__

    def remembering(model, *arguments):
        build(model, *arguments)
        made.append((model, model.initial, model.observable))

    monkeypatch.setattr(Model, "__init__", remembering)
    assert si.transition(si.equations("dt(u) = u - u**3 + eta"), None, -1.0, 1.0, starts=1).status == "ok"
    for model, initial, observable in made:
        assert model.initial is initial and model.observable is observable and copy.copy(model) is not model
