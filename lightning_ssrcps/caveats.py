"""What weakens or voids a certificate's promise. Programs act on the code, and people read the text."""

from typing import Self

# These mean that the promise cannot be relied on, although its test passed.
VOIDING = {
    "selection": "The calibration data helped to choose or steer the weights.",
    "training_data": "The calibration data includes training examples.",
    "overlap": "The labeled and the unlabeled data share examples.",
    "copies": "Examples come several times.",
    "flattened": "The outputs have several rows for one example.",
    "cut_short": "Only the start of a stream was read.",
    "drift": "The labeled and the unlabeled data come from different distributions.",
    "serial_correlation": "The errors of neighbouring examples are correlated.",
    "groups_are_labels": "The groups of a PerGroup are the labels, which a prediction cannot know.",
    "stale": "The certificate was issued for other weights.",
    "no_guarantee": "The method is a baseline that promises nothing.",
}
# These state a condition or a limit of a promise that stands.
QUALIFYING = {
    "asymptotic": "The method holds only as the sample grows.",
    "pooled": "Several labeled loaders were taken as one sample.",
    "repeats": "Some texts came more than once.",
    "rounding": "Reduced precision or left padding makes the outputs depend on the batch or the CPU.",
    "safe_group": "A group could not be certified, and has the safe threshold.",
    "safe_class": "A class could not be certified, and is always included.",
    "groups_follow_labels": "The groups of a PerGroup may have been made from the labels.",
    "missing_targets": "Some regression targets were missing, and the promise is about the others.",
    "blank_labels": "Some labels of tags or positions were blank, and the promise is about the others.",
    "padding": "The unlabeled data was left out, because its padding could not be told from its content.",
    "bare_call": "Calling the model on bare inputs was not shown to give the certified outputs.",
    "modes": "Validation runs a submodule in training mode, which calibration and serving do not.",
    "unbound": "The last stage is a function or a hosted model, which can change unseen.",
    "unchecked": "One of the checks could not run.",
    "other": "The caveat was added as a plain string.",
}


class Caveat(str):
    """A sentence with a stable `code`.

    >>> caveat = Caveat("drift", "The two samples differ.")
    >>> caveat, caveat.code, caveat.voids
    ('The two samples differ.', 'drift', True)
    """

    code: str

    def __new__(cls, code: str, text: str) -> Self:
        if code not in VOIDING and code not in QUALIFYING:
            raise ValueError(f"the caveat code {code!r:.60} is unknown")
        caveat = super().__new__(cls, text)
        caveat.code = code
        return caveat

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)

    @property
    def voids(self) -> bool:
        """Whether the promise cannot be relied on."""
        return self.code in VOIDING


class Advice(str):
    """Why nothing was certified, and what would help. It is a warning, and is not stored."""


def as_caveat(text: str) -> Caveat:
    return text if isinstance(text, Caveat) else Caveat("other", text)
