"""Users' text in the page: escaped, and free to break after an underscore."""

import re

from markupsafe import Markup, escape

_WHOLE = 12  # characters that fit in any column, and so need no break
_LONGEST_WORD = 20  # that a phone's table has room for


def breakable(text: object) -> Markup:
    """A word breaks inside only if it is very long, and then only where there is no room."""
    return Markup().join(map(_name, re.split(r"(\s+)", str(text))))


def _name(name: str) -> Markup:
    if len(name) <= _WHOLE:
        return escape(name)
    words = [
        Markup('<span class="long">{}</span>').format(word) if len(word) > _LONGEST_WORD else word
        for word in re.split(r"(?<=_)(?=[^_])", name)
    ]
    joined = Markup("<wbr>").join(words)
    # In a sentence, a name that fits on the next line moves there whole.
    return Markup('<span class="name">{}</span>').format(joined) if words[1:] else joined
