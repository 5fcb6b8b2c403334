"""The spellings of a missing value."""

from functools import cache

import pyarrow as pa
import pyarrow.compute as pc

#: What a spreadsheet saves for a formula that failed, in the program's own language.
ERROR_CELLS = tuple(
    """
    #DIV/0! #N/A #NAME? #NULL! #NUM! #REF! #VALUE! #SPILL! #CALC! #FIELD! #BLOCKED! #CONNECT!
    #BUSY! #UNKNOWN! #PYTHON! #GETTING_DATA #ERROR! Err:502 Err:504 Err:508 Err:511 Err:522
    #NV #ZAHL! #BEZUG! #WERT! #ÜBERLAUF! #KALK!
    #NOM? #NUL! #NOMBRE! #VALEUR! #EPARS! #PROPAGATION!
    #¡DIV/0! #N/D #¿NOMBRE? #¡NULO! #¡NUM! #¡REF! #¡VALOR! #¡DESBORDAMIENTO!
    #NOME? #NULO! #NÚM! #VALOR! #DESPEJAR! #NULLO! #RIF! #VALORE! #ESPANSIONE!
    #DEEL/0! #DELING.DOOR.0! #N/B #NAAM? #LEEG! #GETAL! #VERW! #WAARDE!
    #DIVISION/0! #SAKNAS! #NAMN? #SKÄRNING! #OGILTIGT! #REFERENS! #VÄRDEFEL!
    #I/T #NAVN? #REFERENCE! #VÆRDI! #VERDI!
    #JAKO/0! #PUUTTUU! #NIMI? #TYHJÄ! #LUKU! #VIITTAUS! #ARVO!
    #DZIEL/0! #N/D! #NAZWA? #ZERO! #LICZBA! #ADR! #ARG!
    #DĚLENÍ_NULOU! #NENÍ_K_DISPOZICI #NÁZEV? #ČÍSLO! #ODKAZ! #HODNOTA!
    #ZÉRÓOSZTÓ! #HIÁNYZIK #NÉV? #NULLA! #SZÁM! #HIV! #ÉRTÉK!
    #SAYI/0! #BÖL/0! #YOK #AD? #BOŞ! #SAYI! #BAŞV! #DEĞER!
    #ДЕЛ/0! #Н/Д #ИМЯ? #ПУСТО! #ЧИСЛО! #ССЫЛКА! #ЗНАЧ!
    #ΔΙΑΙΡ./0! #Δ/Υ #ΟΝΟΜΑ? #ΚΕΝΟ! #ΑΡΙΘ! #ΑΝΑΦ! #ΤΙΜΗ!
    """.split()  # noqa: SIM905
)
#: Missing in any column.
MISSING_TEXT = (
    *("", ".", "NA", "N/A", "n/a", "<NA>", "NaN", "nan", "NaT", "NULL", "null", "\\N"),
    *ERROR_CELLS,
)
#: Missing, in any case, among numbers, dates and yes/no. Among text these may be levels.
MISSING_VALUE = (
    *(spelling.encode().lower().decode() for spelling in MISSING_TEXT),  # as `ascii_lower` does
    *("none", "nil", "missing", "n.a.", "n.a", "-nan", "-", "--", "–", "—", "?", "..", "..."),
)


@cache
def _strings(values: tuple[str, ...]) -> pa.Array:
    return pa.array(values, pa.string())


def is_missing(values: pa.Array, spellings: tuple[str, ...] | None, *, text: bool) -> pa.Array:
    """Which strings are missing, by the user's `spellings` or else the usual ones."""
    if spellings is not None:
        return pc.is_in(values, _strings(("", *spellings, *(() if text else ERROR_CELLS))))
    if text:
        return pc.is_in(values, _strings(MISSING_TEXT))
    return pc.is_in(pc.ascii_lower(values), _strings(MISSING_VALUE))
