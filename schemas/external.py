"""The `summary.json` of `blipflow validate`."""

from datetime import datetime
from pathlib import Path

from ..estimators.results.external.results import Finding
from .run import Gain, Input, Versioned


class ValidationSummary(Versioned):
    """How a frozen rule did in patients that it was not fitted on, and the hashes of all that this follows from."""

    name: str
    n_rows: int
    verdict: Finding
    gain: Gain
    """Over the best single arm in these patients."""

    run_gain: Gain | None
    """Over the best single arm in the run's own patients, which may be another arm."""

    conclusion: list[str]
    """The verdict and its grounds, as sentences."""

    cautions: list[str]
    """Who was left out, and whatever else qualifies the verdict."""

    warnings: list[str]
    """Each is `name: message`."""

    finished: datetime
    run_id: str
    run_manifest_sha256: str
    rule_sha256: str
    input: Input
    other_ids: bool
    code_sha256: str
    versions: dict[str, str]
    folder: Path
    report: Path
    artifacts: dict[str, str]
    """The SHA-256 of every other file in the folder, by relative path. `plan.yaml` is the plan that was used."""
