"""What the checks of one inversion found."""

from dataclasses import dataclass, field
from typing import Literal

Verdict = Literal["ok", "warning", "unreliable"]


def grade(warning: bool, unreliable: bool = False) -> Verdict:
    return "unreliable" if unreliable else "warning" if warning else "ok"


@dataclass(frozen=True)
class Check:
    """One check. `subject` says which posterior it looks at; `advice` says what to try when it is not ok."""

    name: str
    subject: str
    verdict: Verdict
    finding: str
    advice: str = ""


@dataclass(frozen=True)
class Diagnostics:
    """The checks, and the figures behind them. A figure is None where the method does not give it.

    Lists run over the observations. `predicted_mean` and `predicted_std` describe the final samples through the
    exact solver, with offsets and a lone gain added, but no other gain, clock or drift. `sigma` is the noise
    that was used. `held_out_coverage` is that of each sensor's 90% intervals, given the other sensors.
    `blunder_chances` are the chances that each reading's sensor is off by a gross amount.
    `trace` is KRnet's loss, the Newton map's effective size, or the chains' mean negative log posterior, by step.
    `mode_shares` are the shares of the tempered chains that ended in each mode.
    """

    checks: list[Check]
    chi_square: float
    standardised_residuals: list[float]
    outliers: list[str]
    prior_conflict_p: float
    predicted_mean: list[float]
    predicted_std: list[float]
    sigma: list[float]
    trace: list[float]
    offsets: dict[str, float] = field(default_factory=dict)
    pareto_k: float | None = None
    effective_sample_size: float | None = None
    log_evidence: float | None = None
    resampled: bool = False
    r_hat: float | None = None
    acceptance_rate: float | None = None
    mode_shares: list[float] | None = None
    held_out_coverage: float | None = None
    blunder_chances: list[float] | None = None

    @property
    def verdict(self) -> Verdict:
        """The worst of the checks."""
        order: list[Verdict] = ["ok", "warning", "unreliable"]
        return max((check.verdict for check in self.checks), key=order.index)

    @property
    def reasons(self) -> list[str]:
        """Why the verdict is not ok, and what to try next."""
        return [f"{check.finding} {check.advice}" for check in self.checks if check.verdict != "ok"]

    def __str__(self) -> str:
        lines = [f"Verdict: {self.verdict}"]
        for check in self.checks:
            lines.append(f"  [{check.verdict}] {check.name} ({check.subject}): {check.finding}")
            if check.verdict != "ok":
                lines.append(f"      {check.advice}")
        if self.log_evidence is not None:
            lines.append(f"  Log evidence: {self.log_evidence:.1f} (on the same data, the higher prior is the better)")
        return "\n".join(lines)
