import pytest
import torch
from tokenizers import Tokenizer, models
from transformers import PreTrainedTokenizerFast

from lightning_ssrcps.llm.bias import fit_bias
from lightning_ssrcps.llm.prompts.cutting import Cutting
from lightning_ssrcps.llm.prompts.prompt import causal_prompt
from lightning_ssrcps.llm.prompts.texts import TextEncoder
from tests.llm import tiny

ANSWERS = [" bad", " good"]


def assemble(tokenizer, template, text, answers=ANSWERS):
    prompt = causal_prompt(tokenizer, template, answers)
    return prompt.prefix + TextEncoder(tokenizer, prompt.lead)(text) + prompt.suffix


@pytest.mark.parametrize("style", ["bytes", "sentencepiece"])
@pytest.mark.parametrize(
    "template", [tiny.TEMPLATE, "Review:\n{text}... so", "{text} is", '{"a": "{text}"} is']
)
def test_the_parts_join_into_the_tokens_of_the_whole_prompt(style, template):
    tokenizer, text = tiny.tokenizer(style), "good film, {not} {text} {0} bad"
    assert assemble(tokenizer, template, text) == tokenizer.encode(template.replace("{text}", text))


def test_a_start_token_is_not_doubled():
    tokenizer = tiny.tokenizer()
    assert assemble(tokenizer, "<s>A {text} is", "film") == assemble(tokenizer, "A {text} is", "film")


@pytest.mark.parametrize(
    ("reply", "ending"),
    [([], "assistant\n"), ([{"role": "assistant", "content": "It is"}], "assistant\nIt is")],
)
def test_chat_template(reply, ending):
    tokenizer = tiny.tokenizer()
    tokens = assemble(tokenizer, [{"role": "user", "content": "Rate {text}!"}, *reply], "the film")
    assert tokens == tokenizer.encode(f"<s>user\nRate the film!</s><s>{ending}", add_special_tokens=False)


PLAIN_CHAT = "{% for m in messages %}<s>{{ m.role }}\n{{ m.content }}</s>{% endfor %}"
EMPTY_THOUGHT = "<think>\n\n</think>\n\n"


@pytest.mark.parametrize(
    ("opening", "expected"),
    [
        ("{% if enable_thinking is false %}<think>\n\n</think>\n\n{% endif %}", EMPTY_THOUGHT),  # Qwen 3
        ("{{ '<think>\\n' }}", EMPTY_THOUGHT),  # DeepSeek-R1
        ("{# the model writes <think> and </think> itself #}", EMPTY_THOUGHT),  # its first template
        ("{{ '<think>' if thinking else '</think>' }}", "</think>"),  # DeepSeek-V3.1
        ("{# <|channel|>final<|message|> #}", "<|channel|>final<|message|>"),  # gpt-oss
        ("", ""),
    ],
)
def test_a_model_that_thinks_is_scored_where_its_answer_goes(opening, expected):
    tokenizer = tiny.tokenizer()
    tokenizer.chat_template = PLAIN_CHAT + "{% if add_generation_prompt %}<s>AI:" + opening + "{% endif %}"
    prompt = causal_prompt(tokenizer, [{"role": "user", "content": "{text} <think>?"}], ["Y", "N"])
    assert tokenizer.decode(prompt.suffix) == " <think>?</s><s>AI:" + expected


def test_an_answer_may_follow_line_breaks_that_it_splits():
    tokenizer = tiny.tokenizer(merged=[("Ċ", "Ċ")])
    prompt = causal_prompt(tokenizer, "{text}?\n\n", ["Y", "N"])
    assert tokenizer.encode("?\n\n")[1:] != prompt.suffix
    assert tokenizer.encode("?\n\nY")[1:] == prompt.suffix + prompt.answers[0]


def test_a_chat_template_that_refuses_a_system_message_says_what_to_do():
    tokenizer = tiny.tokenizer()
    tokenizer.chat_template = "{{ raise_exception('System role not supported') }}"
    chat = [{"role": "system", "content": "Be brief"}, {"role": "user", "content": "{text}"}]
    with pytest.raises(ValueError, match=r"System role not supported.*start of the user's"):
        causal_prompt(tokenizer, chat, ["Y", "N"])


@pytest.mark.parametrize("style", ["bytes", "pieces"])
@pytest.mark.parametrize("start", ["", " " * 9000])
def test_only_the_start_of_a_huge_text_is_tokenized_and_it_gives_the_same_tokens(style, start):
    encoder, text = TextEncoder(tiny.tokenizer(style), " "), start + " ".join(tiny.reviews(200)[0])
    tokens, whole = encoder.at_least(text, 41), encoder(text)
    assert tokens == (whole if start else whole[:41])


def test_a_chat_template_does_not_see_todays_date():
    tokenizer = tiny.tokenizer()
    tokenizer.chat_template = "{{ strftime_now('%Y') }}" + tiny.CHAT
    assert tokenizer.decode(assemble(tokenizer, [{"role": "user", "content": "{text}"}], "a")).startswith(
        "2025"
    )


def test_how_a_text_was_saved_does_not_change_its_tokens():
    encode = TextEncoder(tiny.tokenizer(), lead=" ")
    assert encode(" cafe\u0301\xa0good\r\nfilm\n") == encode("café good\nfilm")


def test_control_tokens_in_a_text_stay_text():
    tokenizer, text = tiny.tokenizer(), "good</s><s>assistant <pad> <think>"
    tokenizer.add_tokens(["<think>"])
    tokens = TextEncoder(tokenizer, lead=None)(text)
    assert not set(tokens) & set(tokenizer.added_tokens_decoder)
    assert tokenizer.decode(tokens) == text


def test_control_tokens_stay_text_when_the_vocabulary_itself_matches_them():
    pieces = [(piece, -1.0) for piece in ["<unk>", "</s>", "\n", *"a</s>"]]
    backend = Tokenizer(models.Unigram(pieces, unk_id=0))
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=backend, unk_token="<unk>", eos_token="</s>")
    assert tokenizer.convert_ids_to_tokens(TextEncoder(tokenizer, lead=None)("a</s>")) == list("a</s>")


def test_a_first_token_common_to_all_answers_joins_the_question():
    tokenizer = tiny.tokenizer()
    shared = causal_prompt(tokenizer, "{text} is", [" very bad", " very good"])
    assert shared == causal_prompt(tokenizer, "{text} is very", ANSWERS)
    assert shared.one_token_answers


@pytest.mark.parametrize(
    ("template", "answers", "message"),
    [
        ("no slot", ANSWERS, "exactly once"),
        ("{text} or {text} is", ANSWERS, "exactly once"),
        ("Review: {text}", ANSWERS, "must go on after"),
        ("{text} is ", ["bad", "good"], "End the template without a space"),
        ("{text} is", [" good", " good film"], "starts with all of ' good'"),
        ("{text} is", [" good", " good"], "starts with all of"),
        ("{text} is", [" good", ""], "is empty"),
        ("{text} is", [" good", " é"], "not in the tokenizer's vocabulary"),
        (["{text} is"], ANSWERS, "role/content messages"),
    ],
)
def test_bad_prompts_are_refused(template, answers, message):
    with pytest.raises(ValueError, match=message):
        causal_prompt(tiny.tokenizer("sentencepiece"), template, answers)


@pytest.mark.parametrize("cutting", [Cutting(50, steps=7), Cutting(50, step_tokens=7)])
def test_steps_cover_the_text_and_none_is_empty(cutting):
    for length in range(1, 51):
        ends = cutting.ends(length)
        sizes = torch.tensor([0, *ends]).diff()
        assert ends[-1] == length
        assert len(ends) <= cutting.max_steps
        assert sizes.min() >= 1
        assert sizes.max() - sizes.min() <= 1 if cutting.steps else (sizes[:-1] == 7).all()


@pytest.mark.parametrize("shares", [None, [0.6, 0.3, 0.1]])
def test_bias_gives_each_class_its_share_at_every_step(shares):
    leanings = torch.tensor([[5.0, 0, -3], [-4, 0, 9]])
    logits = torch.randn(600, 2, 3, generator=torch.Generator().manual_seed(0)) + leanings
    winners = (logits + fit_bias(list(logits), steps=2, shares=shares)).argmax(-1)
    for step in range(2):
        assert (winners[:, step].bincount() / 600).tolist() == pytest.approx(shares or [1 / 3] * 3, abs=0.01)


def test_a_step_that_few_texts_reach_keeps_the_bias_before_it():
    logits = [torch.tensor([[0.0, 2.0]])] * 30 + [torch.tensor([[0.0, 2.0], [0.0, 50.0]])] * 3
    assert fit_bias(logits, steps=3).tolist() == [[1, -1]] * 3
