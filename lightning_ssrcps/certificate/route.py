"""A certificate's record of how batches became outputs, so that serving can take the same way."""

from dataclasses import asdict, dataclass
from typing import Any, Literal, Self, get_args

Key = str | int  # a name in a dict or an object, or a position in a tuple
Passing = Literal["positional", "keywords", "unpacked", "whole"]
Form = tuple[tuple[int, ...], ...]  # the shape of one example's part in each output tensor


@dataclass(frozen=True)
class Layout:
    """Where a batch holds the model's inputs and the labels, and how the model takes those inputs.

    Attributes:
        passing: "keywords" passes by name, also from a dict that is a tuple's item. "unpacked" is for a tuple
            inside the tuple. "whole" hands over the batch itself.
        size: the number of items, if the batch is a tuple.
        chosen: the user named the inputs, so no other part of a batch is one.
        depth: how deep lists go in a tuple's only input. It is 1 for a list of images, and 0 for a tensor.
        listed: that input has an item for each example.
        aside: the keys of units and weights, which the model does not get even if it could take them.
        inner: the names of the inputs in a dict that is a tuple's item.
    """

    inputs: tuple[Key, ...]
    label: Key | None
    passing: Passing = "positional"
    size: int | None = None
    chosen: bool = False
    depth: int = 0
    listed: bool = False
    aside: tuple[Key, ...] = ()
    inner: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        keys = [*self.inputs, *self.aside, *self.inner, 0 if self.label is None else self.label]
        if self.passing not in get_args(Passing) or any(type(key) not in (str, int) for key in keys):
            raise ValueError("a batch's keys must be strings or positions")
        if not (self.size is None or type(self.size) is int) or type(self.depth) is not int:
            raise ValueError("a batch's size must be a whole number")

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        keys = {name: tuple(data[name]) for name in ("inputs", "aside", "inner") if name in data}
        fields: dict[str, Any] = data | keys
        return cls(**fields)


@dataclass(frozen=True)
class Route:
    """The way from a loader's batch to the outputs that were certified.

    Attributes:
        layout: None if only the module's `ssrcps_step` could read a batch.
        hooks: the user's hooks that a batch went through, such as "datamodule.on_after_batch_transfer".
        form: the shapes of the outputs.
        parts: the submodules that gave the outputs from the batch's own inputs, and how they took those.
    """

    layout: Layout | None
    hooks: tuple[str, ...]
    form: Form
    parts: tuple[tuple[str, Layout], ...] = ()

    def to_data(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        layout = None if data["layout"] is None else Layout.from_data(data["layout"])
        parts = tuple((str(name), Layout.from_data(part)) for name, part in data.get("parts", ()))
        form = tuple(tuple(map(int, shape)) for shape in data["form"])
        return cls(layout, tuple(map(str, data["hooks"])), form, parts)
