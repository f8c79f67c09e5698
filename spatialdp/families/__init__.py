"""The law of the response given the linear predictor. A family is a file and a line below."""

from spatialdp.families.interface import Family
from spatialdp.families.normal import Normal
from spatialdp.families.student import StudentT

FAMILIES: dict[str, type[Family]] = {"gaussian": Normal, "t": StudentT}
