"""Find the time of day in a cell, and strip the words that may accompany it and its date."""

import re

_SECONDS = r"([0-9]{2}(?:[.,:][0-9]+)?)"
_AM = r"a\.?\s?m\b\.?|vorm\.|π\.?μ\.?|上午|午前|오전|ص"
_PM = r"p\.?\s?m\b\.?|nachm\.|μ\.?μ\.?|下午|午後|오후|م"
_MERIDIEM = rf"(?:({_AM})|({_PM}))"
_MERIDIEM_AFTER = re.compile(rf"^\s*{_MERIDIEM}", re.IGNORECASE)
_MERIDIEM_BEFORE = re.compile(rf"(?<![a-z]){_MERIDIEM}\s*$", re.IGNORECASE)
_WITH_COLONS = re.compile(rf"(?<![0-9])([0-9]{{1,2}}):([0-9]{{2}})(?::{_SECONDS})?")
_WITH_SEPARATORS = re.compile(
    r"(?<![0-9.+])([0-9]{1,2})"
    rf"(?:(?:[-.]|\s?h\s?)([0-9]{{2}})(?:[-.m]{_SECONDS}s?|m(?:in)?\b)?|\s?h\b|(?=\s*(?:{_AM}|{_PM}|uhr)))"
    r"(?![0-9]|\.[0-9])",
    re.IGNORECASE,
)
_COMPACT = re.compile(r"(?<=[\sT_])([0-9]{2})([0-9]{2})([0-9]{2})?(?![0-9.])")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(?:[0-9]{{1,4}}|{_MONTH})([-/.]) ?(?:[0-9]{{1,2}}|{_MONTH})\1 ?[0-9]{{1,4}}|[0-9]{{4,8}}",
    re.IGNORECASE,
)
"""A date of three separated fields, or the year at the end of a date with a month name."""

_WEEKDAYS = """
    monday tuesday wednesday thursday friday saturday sunday
    montag dienstag mittwoch donnerstag freitag samstag sonnabend sonntag
    lundi mardi mercredi jeudi vendredi samedi dimanche
    lunes martes miércoles jueves viernes sábado domingo
    lunedì martedì mercoledì giovedì venerdì sabato domenica
    segunda terça quarta quinta sexta feira
    maandag dinsdag woensdag donderdag vrijdag zaterdag zondag
    måndag mandag tisdag tirsdag onsdag torsdag fredag lördag lørdag söndag søndag
    maanantai tiistai keskiviikko torstai perjantai lauantai sunnuntai
    poniedziałek wtorek środa czwartek piątek sobota niedziela pondělí úterý středa čtvrtek pátek neděle
    понедельник вторник среда четверг пятница суббота воскресенье
"""
_SHORT_WEEKDAYS = "pn pt nd пн вт чт пт сб вс"  # noqa: RUF001
_CONNECTIVES = "t at on the am um den uhr à le a la las el às alle ore il om op uur kl klo o v godz в \u0433"
_TIME_SUFFIXES = "h hrs hs hr hours hora horas heures ч час ms local locale lokal ortszeit time"
_FILLERS = {day[:length] for day in _WEEKDAYS.split() for length in range(2, len(day) + 1)}
_FILLERS |= set(f"{_SHORT_WEEKDAYS} {_CONNECTIVES} {_TIME_SUFFIXES}".split())
_EAST_ASIAN_WEEKDAY = re.compile(r"(?:星期|周|週)\w|[月火水木金土日](?:曜日?)?|[월화수목금토일](?:요일)?")
_WORD = re.compile(r"(?<![^\W\d_])[^\W\d_]+")


def find_time_of_day(cell: str) -> re.Match[str] | None:
    """Return a match whose groups are the hour, minute and second. The last two may be None."""
    colons = _WITH_COLONS.search(cell)
    if colons and cell[colons.start() - 1] not in "+-":
        return colons
    # The colon may belong to a UTC offset. 13.01.05 is a time only if the cell also has a date.
    day = _DATE.search(cell)
    start, end = day.span() if day else (0, 0)
    limit = colons.start() if colons else len(cell)
    return (
        _WITH_SEPARATORS.search(cell, end, limit)
        or (_COMPACT.search(cell, end, limit) if day else None)
        or colons
        or _WITH_SEPARATORS.search(cell, 0, start)
    )


def extract_meridiem(before: str, after: str) -> tuple[bool | None, str, str]:
    """Return True for PM, False for AM or else None, and the text around a time without that marker."""
    if meridiem := _MERIDIEM_AFTER.match(after):
        return bool(meridiem[2]), before, after[meridiem.end() :]
    if meridiem := _MERIDIEM_BEFORE.search(before):
        return bool(meridiem[2]), before[: meridiem.start()], after
    return None, before, after


def strip_filler_words(text: str) -> str:
    """Remove weekdays, connectives, and leading and trailing punctuation."""

    def filter_word(word: re.Match[str]) -> str:
        return "" if word[0].lower() in _FILLERS or _EAST_ASIAN_WEEKDAY.fullmatch(word[0]) else word[0]

    return re.sub(r"^(?:(?![-+][0-9])[\W_])+|[\W_]+$", "", _WORD.sub(filter_word, text))
