"""How a task reads a model's outputs."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from lightning_ssrcps.tasks.outputs.checks import class_logits, sums_to_one


class Outputs:
    """Class logits [examples, classes]. A subclass reads another form, and overrides what differs."""

    optional: ClassVar[bool] = False  # the labels alone give the losses
    has_class_labels: ClassVar[bool] = True  # an example's label is one class index

    def parse(self, outputs: Any) -> Any:
        """Check a model's outputs, and return them as the tensors that the other methods take."""
        return class_logits(outputs)

    def main_output(self, outputs: Any) -> Tensor:
        return outputs

    def classes(self, outputs: Any) -> int | None:
        return outputs.shape[-1]

    def looks_like_probabilities(self, outputs: Any) -> bool:
        return sums_to_one(outputs)

    def features(self, outputs: Any) -> Tensor:
        """A few numbers an example, [examples, features], in which drift would show."""
        main = self.main_output(outputs)
        flat = main.reshape(len(main), -1)
        peak, position = flat.max(dim=1)
        return torch.stack([peak, flat[:, 0], position % (main.shape[-1] if main.ndim > 1 else 1)], dim=1)

    def with_padding_marked(self, outputs: Any, mask: Tensor) -> Any:
        """Outputs that are not parsed yet, given their batch's attention mask."""
        return outputs
