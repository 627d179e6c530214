"""What the text in a spreadsheet's cells means, whichever table it belongs to."""

import re
import unicodedata

from xbar_sort.textfiles import plain_characters

# Excel's error values are in capitals in every language: #N/A, #REF!, #NV, #WERT!. A narrow column shows #####.
_ERROR_VALUE = re.compile(r"#[¡¿]?[^\W\d_a-z](?:[^\Wa-z]|[/.])*[!?]?|#{2,}|#n/a")
_NUMBER_OR_ERROR = re.compile(r"[+-]?[.,]?\d[\d.,eE+-]*|#\S+")


def plain_table(text: str) -> str:
    """Give each character of a table its plainest form. Superscripts stay, so that 10³ is never read as 103."""

    def plain(letter: re.Match[str]) -> str:
        return letter[0] if unicodedata.category(letter[0]) == "No" else unicodedata.normalize("NFKC", letter[0])

    return re.sub(r"[^\x00-\x7f]", plain, plain_characters(unicodedata.normalize("NFC", text)))


def starts_with_error(fields: list[str]) -> bool:
    """Tell whether a row starts with a spreadsheet's error value, such as #N/A, and so only looks like a comment."""
    first, others = fields[0], [field for field in fields[1:] if field]
    if not _ERROR_VALUE.fullmatch(first):
        return False
    return bool(re.search(r"[/!?]", first)) or any(map(_NUMBER_OR_ERROR.fullmatch, others))
