"""The works that a methods section can cite."""

import re
from collections.abc import Iterable

# By a pattern for the way in which the methods cite each, in alphabetical order.
_WORKS = {
    r"Athey and Wager 2021": (
        "Athey S, Wager S (2021). Policy learning with observational data. Econometrica 89:133-161."
    ),
    r"Bian et al\. \(2023, discrete": (
        "Bian Z, Moodie EEM, Shortreed SM, Lambert SD, Bhatnagar S (2023). Variable selection for individualized "
        "treatment rules with discrete outcomes. Journal of the Royal Statistical Society, Series C."
    ),
    r"Bian et al\. (\(2023, pdWOLS|2023\))": (
        "Bian Z, Moodie EEM, Shortreed SM, Bhatnagar S (2023). Variable selection in regression-based estimation of "
        "dynamic treatment regimes. Biometrics 79:988-999."
    ),
    r"Chen et al\. 2017": (
        "Chen S, Tian L, Cai T, Yu M (2017). A general statistical framework for subgroup identification and "
        "comparative treatment scoring. Biometrics 73:1199-1209."
    ),
    r"Jaman et al\.": (
        "Jaman A, Wang G, Ertefaie A, et al. (2024). Penalized G-estimation for effect modifier selection in a "
        "structural nested mean model for repeated outcomes. arXiv:2402.00154."
    ),
    r"Kent et al\. 2020": (
        "Kent DM, Paulus JK, van Klaveren D, et al. (2020). The Predictive Approaches to Treatment effect "
        "Heterogeneity (PATH) statement. Annals of Internal Medicine 172:35-45."
    ),
    r"Li et al\. 2018": (
        "Li F, Morgan KL, Zaslavsky AM (2018). Balancing covariates via propensity score weighting. Journal of the "
        "American Statistical Association 113:390-400."
    ),
    r"Nie and Wager 2021": (
        "Nie X, Wager S (2021). Quasi-oracle estimation of heterogeneous treatment effects. Biometrika 108:299-319."
    ),
    r"Ozenne et al\. 2020": (
        "Ozenne BMH, Scheike TH, Stærk L, Gerds TA (2020). On the estimation of average treatment effects with "
        "right-censored time to event outcome and competing risks. Biometrical Journal 62:751-763."
    ),
    r"Pan and Zhao 2021": (
        "Pan Y, Zhao YQ (2021). Improved doubly robust estimation in learning optimal individualized treatment rules. "
        "Journal of the American Statistical Association 116:283-294."
    ),
    r"Robins 2004": (
        "Robins JM (2004). Optimal structural nested models for optimal sequential decisions. In: Proceedings of the "
        "Second Seattle Symposium in Biostatistics, 189-326. Springer."
    ),
    r"Robins et al\. 1992": (
        "Robins JM, Mark SD, Newey WK (1992). Estimating exposure effects by modelling the expectation of exposure "
        "conditional on confounders. Biometrics 48:479-495."
    ),
    r"Rubin and van der Laan 2007": (
        "Rubin D, van der Laan MJ (2007). A doubly robust censoring unbiased transformation. International Journal of "
        "Biostatistics 3(1):4."
    ),
    r"Shi et al\. 2018": (
        "Shi C, Fan A, Song R, Lu W (2018). High-dimensional A-learning for optimal dynamic treatment regimes. Annals "
        "of Statistics 46:925-957."
    ),
    r"Tchetgen Tchetgen et al\. 2010": (
        "Tchetgen Tchetgen EJ, Robins JM, Rotnitzky A (2010). On doubly robust estimation in a semiparametric odds "
        "ratio model. Biometrika 97:171-180."
    ),
    r"van der Laan et al\. 2007": (
        "van der Laan MJ, Polley EC, Hubbard AE (2007). Super learner. Statistical Applications in Genetics and "
        "Molecular Biology 6(1):25."
    ),
    r"Wallace and Moodie 2015": (
        "Wallace MP, Moodie EEM (2015). Doubly-robust dynamic treatment regimen estimation via weighted least squares. "
        "Biometrics 71:636-644."
    ),
    r"Zhang et al\. 2012": (
        "Zhang B, Tsiatis AA, Davidian M, Zhang M, Laber E (2012). Estimating optimal treatment regimes from a "
        "classification perspective. Stat 1:103-114."
    ),
    r"Zhang and Zhang 2018": (
        "Zhang B, Zhang M (2018). Variable selection for estimating the optimal treatment regimes in the presence of a "
        "large number of covariates. Annals of Applied Statistics 12:2335-2358."
    ),
    r"Zhang and Zhang 2022": (
        "Zhang B, Zhang M (2022). Subgroup identification and variable selection for treatment decision making. Annals "
        "of Applied Statistics 16:40-59."
    ),
}


def cited_in(paragraphs: Iterable[str]) -> list[str]:
    """The full reference of each work that some paragraphs cite."""
    text = " ".join(paragraphs)
    return [reference for citation, reference in _WORKS.items() if re.search(citation, text)]
