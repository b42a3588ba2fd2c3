r"""The letter that a reply chooses.

The last letter that is stated as the answer counts, as in "The answer is C", \boxed{C} or 答案是C. Without such a
statement, a letter that opens or closes the reply counts, and then the first option that it names and does not reject.
"A or B" chooses nothing.
"""

import re

from kvc_eval.tasks.metrics.words import SECOND_THOUGHTS, one_spelling

_DRESS = re.compile(r"\\(?:text\w*|math\w+|rm|bf)\b|\\[()\[\],; ]|[*_`$\r]|</?(?:b|i|em|strong)>")
_BOLD_LETTER = re.compile(r"\*\*([AI])\*\*")
_NEXT_QUESTION = re.compile(r"\n[ #]*(?:Question|Q|问题)(?: ?\d+)? ?:")

_OPTION = r"(?i:option|choice|letter|answer|opción|选项)"
_OPEN = r"[\s(\[{\"'「『【«]{0,12}+"
_CLOSE = r"[)\]}\"'」』】»]{0,3}+"
# "A" and "I" are words too. They are letters before a word that follows no article and no pronoun.
_LINKS = (
    "because|since|as|is|and|or|but|which|that|for|with|in|on|at|of|to|from|by|per|if|so|not|due|given|based|according|"
    "considering|although|though|while|whereas|rather|instead|here|therefore|however|the|it|this|seems|appears|fits|"
    "after|before|when|where|once|until|unless|despite|then|thus|hence|too|again|now|indeed|anyway|overall|"
    "matches|(?:just|[a-z]+ly) (?:because|since|as|due)|porque|ya|parce|puisque|weil|denn|ist|es|est|perché"
)
_LINKS_OF_A = r"would|was|should|must|has|does|only"
_AFTER_OPTION = r"(?<=(?i:option|letter) )"
_ALONE = r"(?<![A-Za-z0-9])"
_CAPITAL = rf"(?:[B-HJ-Z]|[AI](?! (?!(?:{_LINKS})\b)[a-z])|A(?= (?:{_LINKS_OF_A})\b)|{_AFTER_OPTION}[AI])"
_SMALL = r"[a-z](?=[)\]}<\"]|[.,!。]?[ \t]*(?:\n|\Z)|[.,] | because\b)"
_LETTER = rf"{_ALONE}(?P<letter>{_CAPITAL}|{_SMALL})(?![A-Za-z0-9À-ɏ]|['-][A-Za-z]|\.[A-Za-z]\.)"
_NAMED = rf"{_OPEN}(?:(?i:the )?{_OPTION}:?{_OPEN})?{_LETTER}"

_ANSWER = r"(?:\banswer|respuesta|resposta|réponse|risposta|antwort|ответ|答案|答え|正解|解答|回答|정답|답|đáp án)"
_BEST = r"(?:correct|right|best|final|my|most \w+)"
_SUBJECT = rf"(?:{_ANSWER}|\b{_BEST} (?:option|choice|letter|one|statement)|\bchoice(?=\"?:)|正确的?选项)"
_ASIDE = r"(?: (?:to|for) [^.:\n]{1,60}?| here| correcta| correta| correcte| finale?|,? (?:therefore|then),?)?"
_IS = (
    r"(?: (?:is|was|(?:w|sh)ould be|(?:must|will) be|(?:seems|appears|has) to be|es|est|é|è|ist|lautet|là)\b"
    r"|应该?[是为选]|[是为為は은는])"
)
_SIGN = r"[\"']? ?[:=>\n—-]"
_SURELY = r"(?:,? (?:[a-z]{3,12}ly|most likely|therefore|thus|indeed|still|then|now|la)\b,?){0,2}"
_PICK = r"(?:\b(?:I|we)(?:'d|'ll| would| will)? (?:choose|pick|select|prefer|go with|say)|\bgoing with|(?<!不)选择?)"
_AFTER_ALL = (
    r"\b(?:so|therefore|thus|hence|leaves|I (?:think|believe|guess)|it's|it (?:is|must be|should be)|"
    r"actually|wait|no|sorry|correction|I meant?|second thoughts?|make that|change (?:it|that|my answer) to)"
)
_RIGHT = rf"(?:correct|right|better|(?:the )?best|the (?:{_BEST} )?(?:answer|option|choice|one))"
_IS_RIGHT = rf"(?: is{_SURELY} {_RIGHT}\b| (?:matches|fits)\b|: [Cc]orrect\b|(?:选项)? ?是?正确)"

_STATED = [
    re.compile(pattern)
    for pattern in (
        rf"\\(?:boxed|fbox){_NAMED}",
        rf"(?i:{_SUBJECT}{_ASIDE}(?:{_IS}{_SURELY}(?:{_SIGN})?|{_SIGN}))[、\s>-]{{0,6}}{_NAMED}",
        rf"(?i:{_PICK}):?{_NAMED}",
        rf"(?i:{_AFTER_ALL})[,:]?(?! *\n){_NAMED}(?={_CLOSE}(?:[.!]| because\b|\s*+\Z))",
    )
]
_PRAISED = re.compile(rf"{_LETTER}(?={_CLOSE}{_IS_RIGHT})")
_OPENING = re.compile(
    rf"\A[\s#>:-]*+{_OPEN}{_LETTER}(?=[)\]}}\"」』】.:,;!<。、\n]| [(—-]| (?:because|since)\b|\s*+\Z)"
)
_LAST_LINE = re.compile(rf"(?:\n|[.:,] ){_OPEN}{_LETTER}(?={_CLOSE}[.。]?\s*+\Z)")
_LABEL = r"[(\[【](?=[A-Z][)\]】])|\s(?=[A-Z]\) )|\n(?=[A-Z]\. )"
_MENTIONED = re.compile(rf"(?:{_OPTION}(?: is)?:?{_OPEN}|{_LABEL}){_LETTER}")

_DOUBTED = re.compile(
    r"(?:\b(?:if|whether|unless|suppose|assuming|(?:might|may|could) (?:think|say|argue|assume)|n(?:ot|'t) think)"
    r"(?: that)?(?: the)?|\b(?:not|neither|nor|wrong|incorrect|tempting|rules? out|eliminate|"
    r"each|other|first|initial|previous|earlier|original)|n't|错误的?|不是) ?\Z",
    re.IGNORECASE,
)
_REJECTED = re.compile(
    rf"{_CLOSE}(?:\?| (?:(?:is|was|seems|are) (?:not|too|wrong|incorrect|false)|isn't|does not|doesn't|can't|cannot)\b"
    r"|[:.] (?i:wrong|incorrect)\b|的|(?:选项)? ?是?(?:错误|不对|不正确|不符))"
)
_SECOND_LETTER = re.compile(rf"{_CLOSE} ?(?:or|and|/|或|和|、|,) ?\(?[A-HJ-Z]\)?(?:[.,。\n]|\s*+\Z| or\b| and\b)")


def choice_letter(answer: str) -> str | None:
    found = re.fullmatch(r"[(\[]?([A-Za-z])[)\].]?", one_spelling(answer).strip())
    return found[1].upper() if found else None


def same_choice(prediction: str, answer: str) -> bool:
    letter = stated_letter(prediction)
    return letter is not None and letter == choice_letter(answer)


def stated_letter(reply: str) -> str | None:
    """The last that is stated as the answer. Or else one that opens or closes the reply, or the first that it names."""
    text = _DRESS.sub("", _BOLD_LETTER.sub(r"(\1)", one_spelling(reply))).strip()
    # A base model goes on to questions of its own, and answers them.
    return next(filter(None, map(_letter_in, _NEXT_QUESTION.split(text))), None)


def _letter_in(text: str) -> str | None:
    stated = [found for pattern in _STATED for found in _upheld(pattern, text)]
    # What is said of the other options after the answer changes it only if the reply corrects itself.
    last = max((found.end() for found in stated), default=0)
    correction = SECOND_THOUGHTS.search(text, last)
    if not stated:
        stated = _upheld(_PRAISED, text) or _upheld(_OPENING, text) or _upheld(_LAST_LINE, text)
    elif correction:
        stated += [found for found in _upheld(_PRAISED, text) if found.start() > correction.start()]
    if stated:
        return _unhedged(max(stated, key=re.Match.end))
    mentioned = _upheld(_MENTIONED, text)
    lists_the_options = len({found["letter"] for found in mentioned}) > 2
    return _unhedged(mentioned[0]) if mentioned and not lists_the_options else None


def _upheld(pattern: re.Pattern[str], text: str) -> list[re.Match[str]]:
    """The matches that the words around them do not take back."""
    return [
        found
        for found in pattern.finditer(text)
        if not _DOUBTED.search(text, max(found.start() - 30, 0), found.start())
        and not _REJECTED.match(text, found.end())
    ]


def _unhedged(found: re.Match[str]) -> str | None:
    """A reply that offers two letters chooses neither."""
    return None if _SECOND_LETTER.match(found.string, found.end()) else found["letter"].upper()
