"""Telling which legacy code page some bytes are in, or that they leave it open.

chardet ranks code pages by the letter pairs of their languages. That is weak where accents are rare, as in
English, so readings that no language would write are ruled out first.
"""

import re
import unicodedata
from collections import Counter
from itertools import groupby

_WESTERN = "cp1252"
_WINDOWS = (_WESTERN, "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874")
_EAST_ASIAN = ("cp932", "gb18030", "cp949", "big5hkscs")
# Excel saves "CSV (Macintosh)" and "CSV (MS-DOS)" in the first three. The rest must not pass for Windows.
_OTHERS = ("mac-roman", "cp850", "cp866", "koi8-r", "iso8859-2", "euc_jis_2004")
CODE_PAGES = (*_WINDOWS, *_EAST_ASIAN, *_OTHERS)

_LEAD = 1.02  # how far chardet's first choice must be ahead of its second
_ENOUGH_BYTES = 24  # fewer non-ASCII bytes than this can rank any code page first by chance
_ODD_SHARE = 0.1  # of the words with such bytes: real text has a few odd ones too
_WORD = re.compile(r"[A-Za-z]*[^\x00-\x7f][A-Za-z\x80-\U0010ffff]*")
_INSIDE_WORDS = "’‘“”–—…·´«»\xa0\xad"


def likely_code_pages(evidence: bytes, candidates: tuple[str, ...] = CODE_PAGES) -> list[tuple[str, ...]]:
    """Return the readings that `evidence` leaves open, best first, each as the code pages that give it."""
    readings: dict[str, tuple[str, ...]] = {}
    for name in candidates:
        try:
            text = evidence.decode(name)
        except UnicodeDecodeError:
            continue
        readings[text] = (*readings.get(text, ()), name)
    oddness = {names: _oddness(text) for text, names in readings.items()}
    limit = min(min(oddness.values(), default=0) + _ODD_SHARE, 2 * _ODD_SHARE)
    plausible = [names for names in oddness if oddness[names] <= limit]
    if len(plausible) < 2:
        return plausible

    scores = _scores(evidence, plausible)
    plausible.sort(key=scores.__getitem__, reverse=True)
    first, second = plausible[:2]
    enough = sum(byte > 127 for byte in evidence) >= _ENOUGH_BYTES
    if scores[first] > _LEAD * scores[second] and (enough or _WESTERN in first):
        return [first]
    return plausible


def _scores(evidence: bytes, readings: list[tuple[str, ...]]) -> dict[tuple[str, ...], float]:
    import chardet

    wanted = [name for names in readings for name in names]
    guesses = chardet.detect_all(
        evidence,
        ignore_threshold=True,
        include_encodings=wanted,
        no_match_encoding=wanted[0],
        compat_names=False,
    )
    found = {guess["encoding"]: guess["confidence"] for guess in guesses}
    return {names: max(found.get(name, 0.0) for name in names) for names in readings}


def _oddness(text: str) -> float:
    words = Counter(_WORD.findall(text))
    return sum(count for word, count in words.items() if _is_odd(word)) / max(words.total(), 1)


def _is_odd(word: str) -> bool:
    """Whether the word has what a wrong code page leaves: "cafÈ", "cafй", "by³a" or "█"."""
    if any(unicodedata.category(c) in ("Cc", "Co", "Cn") or "\u2500" <= c <= "\u25a0" for c in word):
        return True
    if any(unicodedata.east_asian_width(c) in "WF" for c in word):
        # These scripts put no spaces around Latin words, but a lone character inside one is a misreading.
        return re.search(r"[a-z][^\x00-\x7f](?![^\x00-\x7f])", word) is not None
    runs = ["".join(run) for _, run in groupby(word, _is_letter)]
    if any(not _is_letter(run[0]) and run.strip(_INSIDE_WORDS) for run in runs[1:-1]):
        return True
    return any(_is_odd_spelling(run) for run in runs if _is_letter(run[0]) and not run.isascii())


def _is_letter(character: str) -> bool:
    return unicodedata.category(character) in ("Ll", "Lu", "Lo", "Lm", "Mn") and character not in "ªºµ"


def _is_odd_spelling(letters: str) -> bool:
    scripts = {unicodedata.name(letter, "?").split()[0] for letter in letters}
    usual_case = letters.isupper() or letters[1:] == letters[1:].lower()
    return len(scripts) > 1 or not usual_case
