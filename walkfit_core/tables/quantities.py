"""Recognising text that stands for a quantity and not for a label: dates, amounts, and names of units."""

import re

_MONTH = r"(jan|feb|mar|mär|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_WEEKDAY = r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? "
_DAY = r"\d\d?(st|nd|rd|th)?"
_YEAR = r"(\d\d){1,2}"
_DATE_OR_TIME = re.compile(
    rf"({_WEEKDAY})?("
    + "|".join(
        [
            r"\d{4}[-/.]\d\d?[-/.]\d\d?",
            rf"\d\d?[-/.] ?\d\d?[-/.] ?{_YEAR}",
            r"\d\d?:\d\d( ?[ap]m)?",
            r"\d{8}T\d{4,6}Z?",
            r"\d{4}[年년] ?\d\d?[月월] ?\d\d?[日일]",
            rf"{_DAY}[-/. ]+(of )?{_MONTH}[-/ ,]+\d+",
            rf"\d\d?{_MONTH}{_YEAR}",  # as SAS and Stata write them: 02Jan2024
            rf"{_MONTH}[-/ ]?{_DAY}[-/, ]+( ?\d\d:\d\d:\d\d )?\d{{4}}",
            rf"\d{{4}}[-/ ]?{_MONTH}[-/ ]?\d\d?",
        ]
    )
    + r")([ T:,].*)?",
    re.IGNORECASE,
)
_MONTH_OF_YEAR = re.compile(
    rf"(19|20)\d\d([-/M](0[1-9]|1[0-2])|[-/ ]?{_MONTH})|(0?[1-9]|1[0-2])[-/](19|20)\d\d"
    rf"|{_MONTH}([-/']\d\d|[-/ ]?\d{{4}})|\d\d-{_MONTH}",
    re.IGNORECASE,
)

# The currencies are listed, because not any three capitals will do: LOT 35 and ICD 10 are labels.
_CURRENCY_CODES = (
    "AED ARS AUD BDT BGN BRL CAD CHF CLP CNY COP CZK DKK EGP ETB EUR GBP GHS HKD HUF IDR ILS INR ISK JPY KES "
    "KRW KWD LKR MXN MYR NGN NOK NZD PHP PKR PLN QAR RMB RON RSD RUB SAR SEK SGD THB TRY TWD TZS UAH UGX USD "
    "VND XAF XOF ZAR"
)
_CURRENCY = rf"[A-Z]{{0,2}}[$¢£¥₠-⃀฿]|{_CURRENCY_CODES.replace(' ', '|')}|(?:S?Fr|[Kk]r|Rs|Rp)\.?|zł|Kč"
_DIGITS = r"[-+]?\d[\d.,'’ ]*"
_MONEY = re.compile(rf"[-+(]?(({_CURRENCY}) ?{_DIGITS}[-–]?|{_DIGITS}({_CURRENCY}))\)?")
# Letters before a whole number are often a label, unless they are the code of one of the main currencies.
_AMOUNT_OR_LABEL = re.compile(r"(?!CHF|EUR|GBP|JPY|USD)[A-Za-z]+\.? ?\d+")
_QUANTITY = re.compile(rf"([-+]?(?:[$€£¥₹(<>]|[A-Z]{{3}} (?=.*[.,]))? ?){_DIGITS}(\D{{0,8}}|\D{{1,7}}[23])")

_UNIT = re.compile(
    r"[^\d<>]*[%‰°²³µμΩ].*|per \w+"
    rf"|{_CURRENCY}|[kmcdnuMGh]?(g|m[23]?|[lL]|s|Hz|Pa|bar|Wh?|V|Ah?|J|N|B|mol|cal|eV)|[CFKht]"
    r"|(?i:[km]wh?|[kmg]?hz|[hkm]pa|mah|kcal|[ck]m|m[gl]"
    r"|mmHg|bpm|rpm|pp[mb]|psi|dBm?|lux|mph|kph|knots|IU|ha|oz|in|ft|mi|pct|percent|deg ?[CF]?|celsius|kelvin"
    r"|fahrenheit|inch(es)?|feet|(kg|lb|sec|min|hr|yr|second|minute|hour|day|week|month|year|degree|dollar"
    r"|euro|pound|mile|ton|tonne|volt|watt|count|point|(kilo|centi|milli)?(gram|met(er|re)|lit(er|re)))s?)"
)


def is_date_or_time(word: str) -> bool:
    return bool(_DATE_OR_TIME.fullmatch(word))


def is_month(word: str) -> bool:
    """Whether the word is a month of some year, such as Jan-24 or 2024-01."""
    return bool(_MONTH_OF_YEAR.fullmatch(word))


def may_be_amount(word: str) -> bool:
    """Whether the word could as well be a label as an amount of money, as COP26 and RON 95 could."""
    return bool(_AMOUNT_OR_LABEL.fullmatch(word) and _MONEY.fullmatch(word))


def unit_of(word: str) -> tuple[str, str] | None:
    """Return the text before and after the number in a word such as 5 kg, or None for any other word.

    All currencies count as one unit, since a column of amounts may mix them.
    """
    if _MONEY.fullmatch(word):
        return "¤", ""
    match = _QUANTITY.fullmatch(word)
    return (match[1].strip("+- "), match[2]) if match and match[2] != "th" else None


def is_unit(word: str) -> bool:
    """Whether the word is a common unit, in brackets or not, or a rate such as beats/min. n/d is neither."""
    word = word.strip("[]()")
    if rate := re.fullmatch(r"(?!n/)(?:1|10\^?\d+|[^\W\d]\S*)/(\S+)", word):
        word = rate[1]
    return bool(_UNIT.fullmatch(word))
