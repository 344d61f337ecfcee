"""What a run measured of its table, in the words that the terminal, the report and TensorBoard share."""

from collections.abc import Mapping
from typing import Any


def outcome_rows(summary: Mapping[str, Any]) -> dict[str, str]:
    """Of an older summary, those that it has the figures for."""
    rows = {"export": _export(summary)} if "export_agrees" in summary else {}
    if "held_return" in summary:
        failed = f"{percent(summary['failed_share'])} fail; they " if "failed_share" in summary else ""
        rows["episodes"] = f"{failed}last {summary['episode_length']:,.4g} steps on average"
        if summary["lasting_share"] is not None:
            rows["episodes"] += (
                f", and {summary['lasting_share']:.0%} of the full ones go on past the horizon"
            )
        held, random = summary["held_return"], summary["random_return"]
        rows["baselines"] = f"{held:.5g} for one command held, {random:.5g} for random ones"
    rows |= margin_rows(summary)
    if "stochastic_return" in summary:
        rows["unrounded"] = f"{summary['stochastic_return']:.7g} for the stochastic policy behind the table"
    if summary.get("gap") is not None:
        rows["bound"] = f"no policy can exceed {summary['upper_bound']:.7g} (gap {summary['gap']:.4g})"
    if gaps := summary.get("not_covered"):
        examples = "".join(f"; {action} in {state}" for state, action in gaps["examples"][:3])
        rows["not covered"] = (
            f"{gaps['state_actions']:,} of {gaps['of']:,} state-action pairs{examples}; "
            f"the policy takes {gaps['share_of_policy_steps']:.1%} of its steps without data"
        )
    return rows


def margin_rows(summary: Mapping[str, Any]) -> dict[str, str]:
    words = summary.get("margins_in_words") or {}
    title = {"margins": "a tenth of the return is lost beyond any one of these"} if words else {}
    return title | {f"  {name}": text for name, text in words.items()}


def percent(share: float) -> str:
    """A rare failure is never rounded to none."""
    return f"{max(share, 0.001):.1%}" if share else "0%"


def _export(summary: Mapping[str, Any]) -> str:
    if summary["export_agrees"] is None:
        return "not checked, as a log cannot be run"
    if summary["export_return"] is None:
        return f"DO NOT DEPLOY: policy.py could not be run: {summary['export_error']}"
    earned = "policy.py earned {export_return:.5g} +- {export_return_ci95:.3g} in {export_episodes} episodes"
    verdict = "{}, which agrees" if summary["export_agrees"] else "DO NOT DEPLOY: {}, NOT THE RETURN ABOVE"
    return verdict.format(earned.format(**summary))
