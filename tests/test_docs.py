"""The Python blocks of each page run in order, in one namespace, and the pages' links lead somewhere."""

import inspect
import re
import types
from pathlib import Path

import pytest

import lightning_ssrcps
from lightning_ssrcps import bounds, caveats, llm, metrics, plots
from lightning_ssrcps.llm.models.loading import Source
from lightning_ssrcps.tasks.base import TASKS
from tests.llm import tiny
from tests.support import quietly

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]}


def text_of(page):
    return page.read_text(encoding="utf-8")


def blocks(page):
    return re.findall(r"```python\n(.*?)```", text_of(page), re.DOTALL)


@pytest.mark.parametrize(
    "name", [name for name, page in PAGES.items() if blocks(page) and name != "tutorial.md"]
)
def test_snippets(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delitem(TASKS, "Margin", raising=False)
    # Tiny models and made-up texts stand in for the hub's models and the reader's data.
    monkeypatch.setattr(Source, "load_tokenizer", lambda self: tiny.tokenizer())
    monkeypatch.setattr(Source, "load_model", lambda self, dtype, causal: tiny.model(head=not causal))
    texts, labels = tiny.reviews(340)
    if name == "hugging_face.md":  # which loads the real model, so its texts are kept short
        texts = list(dict.fromkeys(" ".join(text.split()[:6]) for text in texts))
    page = types.ModuleType("__main__")
    page.unlabeled_texts, page.labeled_pairs = texts[40:], list(zip(texts[:40], labels, strict=False))
    with quietly():
        for block in blocks(PAGES[name]):
            exec(compile(block, name, "exec"), vars(page))
    if "certificate" in vars(page):
        assert page.certificate.certified


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    page = PAGES[name]
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text_of(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", text_of(path))
            assert anchor in [re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in headings]


def public_callables():
    for module in (lightning_ssrcps, bounds, llm, metrics, plots):
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                yield pytest.param(module, name, value, id=name)


@pytest.mark.parametrize(("module", "name", "value"), list(public_callables()))
def test_the_reference_has_each_public_name_with_its_arguments(module, name, value):
    assert re.search(rf"automodule:: {module.__name__}\n|\b{name}\b", text_of(PAGES["api.md"]))
    assert value.__doc__
    if not (isinstance(value, type) and issubclass(value, BaseException)):
        arguments = inspect.signature(value).parameters.values()
        named = [argument.name for argument in arguments if argument.kind != argument.VAR_KEYWORD]
        assert [word for word in named if not re.search(rf"\b{word}\b", value.__doc__)] == []


def test_every_caveat_code_is_listed_with_its_effect():
    rows = re.findall(r"(?m)^\| `(\w+)` \| (Yes|No) \|", text_of(PAGES["guarantee.md"]))
    assert dict(rows) == dict.fromkeys(caveats.VOIDING, "Yes") | dict.fromkeys(caveats.QUALIFYING, "No")


def test_the_tutorial_shows_what_its_code_prints(tmp_path, monkeypatch, capsys):
    """Figures may differ a little between machines, so only the words are compared."""
    monkeypatch.chdir(tmp_path)
    steps = re.findall(
        r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", text_of(PAGES["tutorial.md"]), re.DOTALL
    )
    namespace = {"__name__": "tutorial"}
    for code, shown in steps:
        exec(code, namespace)
        printed = re.sub(r"(?m)^Method: .*", "", capsys.readouterr().out)
        assert re.findall("[A-Za-z]+", printed) == re.findall(
            "[A-Za-z]+", re.sub(r"(?m)^Method: .*", "", shown)
        )
