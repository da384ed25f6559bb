"""From a stream of bytes to text with plain line ends, in constant memory."""

import codecs
import io
import re
from collections.abc import Iterator

from lightning_ssrcps.cli.inputs.code_pages import CODE_PAGES, likely_code_pages
from lightning_ssrcps.cli.inputs.input_file import LONGEST_FIELD, FileError, InputFile

_BLOCK = 2**20
_EVIDENCE = 2**15  # bytes given to the detection of a code page
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNMARKED_UTF16 = {"utf-16-le": rb"(?:[^\0]\0){4}", "utf-16-be": rb"(?:\0[^\0]){4}"}
_ADVICE = "Name its encoding, such as --encoding cp1252 (Western Windows) or utf-16-le, or save it as UTF-8."
_LINE_END = re.compile(r"\r+\n?")


def decode(source: InputFile, file: io.BufferedIOBase) -> Iterator[str]:
    """Yield the text in pieces. Every line end becomes "\\n", and the last line gets one."""
    decoder, held, at_line_start = _Decoder(source), "", True
    while block := _read_block(file):
        text = held + decoder.decode(block)
        settled = text.rstrip("\r\x1a")  # a line feed may follow, and DOS tools end a file with Ctrl-Z
        if len(text) - len(settled) > _BLOCK:  # a run of them without end must not pile up
            settled = text
        held = text[len(settled) :]
        if settled:
            # Files joined end to end have a byte-order mark on later lines too.
            settled = _plain_line_ends(settled.lstrip("\ufeff") if at_line_start else settled)
            at_line_start = settled.endswith("\n")
            yield re.sub("\n\ufeff+", "\n", settled)
    decoder.decode(b"")
    if not at_line_start:
        yield "\n"


def split_lines(source: InputFile, pieces: Iterator[str]) -> Iterator[str]:
    """Yield lines with their ends. str.splitlines would also split at characters that texts contain."""
    rest, count = "", 0
    for piece in pieces:
        *lines, rest = (rest + piece).split("\n")
        for line in lines:
            count += 1
            if len(line) > LONGEST_FIELD:
                raise source.too_long(count, "the line", "Check --format.")
            yield f"{line}\n"
        if len(rest) > LONGEST_FIELD:
            raise source.too_long(count + 1, "the line", "Check --format.")


def _read_block(file: io.BufferedIOBase) -> bytes:
    # Ending at a line's end keeps characters whole, as the detection of a code page needs.
    return file.read(_BLOCK) + file.readline(_BLOCK)


def _plain_line_ends(text: str) -> str:
    return _LINE_END.sub(lambda end: "\n" if end[0].endswith("\n") else "\n" * len(end[0]), text)


class _Decoder:
    """Follows a byte-order mark, or else the user. Otherwise it is UTF-8, or an evident code page."""

    def __init__(self, source: InputFile) -> None:
        self.source = source
        self.line = 1
        self.encoding = ""
        self.marked = False
        self.only_ascii = True
        self.code_pages: tuple[str, ...] = ()  # if detected: all those that read the file alike so far

    def decode(self, block: bytes) -> str:
        """Decode the next block. An empty one ends the file."""
        if not self.encoding:
            self._start(block)
        if not block.isascii():
            self._detect(block)
            self.only_ascii = False
        try:
            text = self.decoder.decode(block, final=not block)
        except UnicodeDecodeError as error:
            raise self._invalid(error) from None
        except UnicodeError as error:  # "utf-16" was named, and there is no mark to give the byte order
            raise self.source.error(None, f"{error}. {_ADVICE}") from None
        if "\0" in text:
            line = self.line + _count_lines(text[: text.index("\0")])
            raise self.source.error(
                line, "it has NUL bytes. Remove them, or if it is UTF-16, pass --encoding utf-16-le."
            )
        self.line += _count_lines(text)
        return text

    def _start(self, block: bytes) -> None:
        marked = next((name for mark, name in _MARKS.items() if block.startswith(mark)), None)
        wide = next((name for name, start in _UNMARKED_UTF16.items() if re.match(start, block)), None)
        self.marked = marked is not None
        if wide and not marked and not self.source.encoding:
            self.source.note(f"read as {wide}, although it has no byte-order mark.")
        self._use(marked or self.source.encoding or wide or "utf-8")

    def _use(self, encoding: str) -> None:
        try:
            b" ".decode(encoding, "ignore")  # refuses codecs that are not for text, such as "hex"
        except LookupError:
            raise self.source.error(None, f"there is no encoding called {encoding!r}.") from None
        self.encoding, self.decoder = encoding, codecs.getincrementaldecoder(encoding)()

    def _detect(self, block: bytes) -> None:
        if self.code_pages:
            if len({block.decode(name, "replace") for name in self.code_pages}) > 1:
                self._choose(block, self.code_pages)
        elif self.encoding == "utf-8" and self.only_ascii and not self.marked and not self.source.encoding:
            # A file that is partly UTF-8 is damaged, or joined from two. No code page would read it well.
            lenient = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(block)
            invalid = len(re.findall("[\udc80-\udcff]", lenient))
            valid = len(lenient) - len(lenient.encode("ascii", "ignore")) - invalid
            if invalid > valid and not _has_a_utf8_line(block):
                self._choose(block, CODE_PAGES)

    def _choose(self, block: bytes, candidates: tuple[str, ...]) -> None:
        lines = block.splitlines()
        telling = [(i, line) for i, line in enumerate(lines) if _tells_apart(line, candidates)]
        readings = likely_code_pages(_evidence([line for _, line in telling]), candidates)
        if len(readings) != 1:
            raise self._ambiguous(telling, [names[0] for names in readings[:3]])
        self.code_pages = readings[0]
        if self.encoding not in self.code_pages:
            self._use(self.code_pages[0])
            self.source.note(
                f"it is not UTF-8, and was read as {self.encoding}. If that is wrong, pass --encoding."
            )
        if len({block.decode(name, "replace") for name in self.code_pages}) > 1:
            self._choose(block, self.code_pages)  # they differ on lines that the evidence left out

    def _ambiguous(self, telling: list[tuple[int, bytes]], names: list[str]) -> FileError:
        index, line = next((pair for pair in telling if _tells_apart(pair[1], names)), telling[0])
        if not names:
            return self.source.error(
                self.line + index, f"this is not UTF-8, nor a usual code page. {_ADVICE}"
            )
        words = [word for word in line.split() if _tells_apart(word, names)]
        sample = b" ".join(words[:3])[:60]
        choices = ", or ".join(f"--encoding {name} for {sample.decode(name, 'replace')!r}" for name in names)
        return self.source.error(
            self.line + index, f"this is not UTF-8, and its code page is unclear. Pass {choices}."
        )

    def _invalid(self, error: UnicodeDecodeError) -> FileError:
        line = self.line + _count_lines(error.object[: error.start].decode(self.encoding, "replace"))
        cause = f"the byte 0x{error.object[error.start]:02X} is not valid {self.encoding}."
        if self.marked:
            return self.source.error(line, f"{cause} The file is damaged.")
        if self.encoding == "utf-8" and not self.source.encoding:
            cause += " Other parts are, so the file may be cut short, or joined from two encodings."
        return self.source.error(line, f"{cause} {_ADVICE}")


def _count_lines(text: str) -> int:
    return text.count("\n") or text.count("\r")


def _has_a_utf8_line(block: bytes) -> bool:
    """Two-byte code pages give valid UTF-8 by chance, but rarely beside a Latin letter in a whole line."""
    for line in block.splitlines():
        if re.search(rb"[a-z][\xc3-\xc5\xe2]", line) and "\ufffd" not in line.decode("utf-8", "replace"):
            return True
    return False


def _tells_apart(data: bytes, names: tuple[str, ...] | list[str]) -> bool:
    if data.isascii() or not names:
        return False
    first = data.decode(names[0], "replace")
    return any(data.decode(name, "replace") != first for name in names[1:])


def _evidence(lines: list[bytes]) -> bytes:
    """Take lines from all over the block, and cut between words so that no character is split."""
    stride = max(sum(map(len, lines)) // _EVIDENCE, 1)
    words = b"\n".join(lines[::stride]).split(b" ")
    if sum(map(len, words)) > 4 * _EVIDENCE:  # very long lines, as in a JSON array
        words = [word for word in words if not word.isascii()][:_EVIDENCE]
    return b" ".join(words)
