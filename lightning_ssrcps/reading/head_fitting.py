"""Fitting the heads of `add_exits` to a model's logits, in bounded memory."""

import math

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from tqdm.auto import trange

from lightning_ssrcps.inference.exits import Head, attend

MEMORY = 2**31  # bytes of tokens to hold. Once they are full, they are trained on and dropped.
QUERIES, MOST_OUTPUTS = 8, 2048  # with many classes there are fewer queries, which keeps a head small
EPOCHS, LEAST_STEPS, BATCH = 4, 100, 32
TEMPERATURE = 2.0  # softer answers also tell which examples were close


class HeadFitter:
    """Takes batches, and gives a head for each layer. It draws no number from torch's own generator."""

    def __init__(self, device: torch.device, progress: bool) -> None:
        self.device, self.progress, self.count = device, progress, 0
        self._tokens: list[Tensor] = []  # for each example, [tokens, layers, width]
        self._answers: list[Tensor] = []
        self._bytes = 0
        self._learners: list[_Learner] = []
        self._generator = torch.Generator().manual_seed(0)

    def add(self, layers: list[Tensor], is_real: Tensor | None, logits: Tensor) -> None:
        """Each layer's tokens [rows, tokens, width], which of them are real, and the logits to learn."""
        if logits.isnan().any() or logits.isposinf().any():
            raise ValueError("The model gives NaN or infinite logits on the fitting data.")
        largest = torch.finfo(torch.float16).max
        tokens = torch.stack([layer.half().clamp(-largest, largest) for layer in layers], dim=2).cpu()
        for index, row in enumerate(tokens):
            self._tokens.append(row.clone() if is_real is None else row[is_real[index].cpu()])
            self._bytes += self._tokens[-1].nbytes
        self._answers += (logits.float() / TEMPERATURE).softmax(dim=1).cpu()
        self.count += len(logits)
        if self._bytes >= MEMORY:
            self._train()

    def heads(self) -> list[Head]:
        if self._tokens:
            self._train()
        return [learner.head() for learner in self._learners]

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _train(self) -> None:
        count, epochs = len(self._tokens), EPOCHS
        if not self._learners:
            sample, classes = torch.cat(self._tokens[:256]).to(self.device), len(self._answers[0])
            self._learners = [_Learner(layer.float(), classes, self._generator) for layer in sample.unbind(1)]
            epochs = max(EPOCHS, math.ceil(LEAST_STEPS / math.ceil(count / BATCH)))
        # A later share of the data moves the heads only as far as its size warrants.
        rate = count / self.count / self._tokens[0].shape[-1]
        optimizer = torch.optim.AdamW(nn.ModuleList(self._learners).parameters(), rate, weight_decay=1.0)
        for epoch in trange(epochs, desc="Training exits", leave=False, delay=1, disable=not self.progress):
            optimizer.param_groups[0]["lr"] = rate * (1 - epoch / epochs)
            for rows in torch.randperm(count, generator=self._generator).split(BATCH):
                self._step(optimizer, rows.tolist())
        self._tokens, self._answers, self._bytes = [], [], 0

    def _step(self, optimizer: torch.optim.Optimizer, rows: list[int]) -> None:
        tokens = pad_sequence([self._tokens[row] for row in rows], batch_first=True).to(self.device)
        lengths = torch.tensor([len(self._tokens[row]) for row in rows], device=self.device)
        is_real = torch.arange(tokens.shape[1], device=self.device) < lengths[:, None]
        answers = torch.stack([self._answers[row] for row in rows]).to(self.device)
        optimizer.zero_grad()
        for learner, layer in zip(self._learners, tokens.unbind(2), strict=True):
            nn.functional.cross_entropy(learner(layer.float(), is_real), answers).backward()
        optimizer.step()


class _Learner(nn.Module):
    """A `Head` on standardized tokens, on which one learning rate suits every model and layer."""

    def __init__(self, sample: Tensor, classes: int, generator: torch.Generator) -> None:
        super().__init__()
        self.center, spread = sample.mean(dim=0), sample.std(dim=0, correction=0)
        self.spread = spread.clamp(min=1e-2 * float(spread.mean()) + 1e-6)
        count, width = min(max(MOST_OUTPUTS // classes, 1), QUERIES), sample.shape[1]
        queries = torch.randn(count, width, generator=generator) / (2 * math.sqrt(width))
        self.queries = nn.Parameter(queries.to(sample.device))
        self.weight = nn.Parameter(sample.new_zeros(classes, count, width))
        self.bias = nn.Parameter(sample.new_zeros(classes))

    def forward(self, hidden: Tensor, is_real: Tensor) -> Tensor:
        means = (attend(hidden, is_real, self.queries / self.spread) - self.center) / self.spread
        return nn.functional.linear(means.flatten(1), self.weight.flatten(1), self.bias)

    @torch.no_grad()
    def head(self) -> Head:
        weight = TEMPERATURE * self.weight / self.spread
        bias = TEMPERATURE * self.bias - (weight * self.center).sum(dim=(1, 2))
        return Head(self.queries / self.spread, weight.flatten(1), bias)
