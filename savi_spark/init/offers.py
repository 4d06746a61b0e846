"""Whatever the source, a job is offered the keys that turn its verdicts into action."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from savi_spark.sources.layouts.guesses import Guess, left_open
from savi_spark.spec import kinds

_ANY_MODEL = "NAME"


def offers(guesses: Sequence[Guess]) -> Iterator[Guess]:
    """Offer a champion and, for several models that forecast an outcome, their blend as a rival."""
    # What a long table is offered as `forecasts` are columns, and not its models.
    if any(guess.key == "value" for guess in guesses):
        guesses = [guess for guess in guesses if not (guess.key == "forecasts" and guess.is_open)]
    values = {guess.key: guess.value for guess in guesses}
    named = values.get("forecasts_from") or values.get("forecasts") or ()
    models = list(named) if isinstance(named, Mapping) else [model.name for model in kinds.forecasts(named)]
    question = (
        "Which model is in use? Naming it adds the model to use in each group, and alarms if it breaks."
    )
    yield left_open("champion", models[0] if models else _ANY_MODEL, question)
    if len(models) != 1 and "reference" not in values and values.get("score") != "loss":
        yield left_open(
            "reference", ["blend"], "The mean of the forecasts often beats each of them. It can be a rival."
        )
