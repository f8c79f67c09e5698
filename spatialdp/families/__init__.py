"""The law of the response given the linear predictor. A family is a file and a line below."""

from spatialdp.families.bernoulli import Bernoulli
from spatialdp.families.binomial import Binomial
from spatialdp.families.interface import Family
from spatialdp.families.negative_binomial import NegativeBinomial
from spatialdp.families.normal import Normal
from spatialdp.families.poisson import Poisson
from spatialdp.families.student import StudentT

FAMILIES: dict[str, type[Family]] = {
    "gaussian": Normal,
    "t": StudentT,
    "poisson": Poisson,
    "negativebinomial": NegativeBinomial,
    "bernoulli": Bernoulli,
    "binomial": Binomial,
}
