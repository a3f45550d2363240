"""Lengthen the slotframe of a sleeping network in steps while it runs no query."""

from controller.control import tuning
from controller.control.model.committed_plan import CommittedPlan
from controller.deployment import DeployOptions
from protocol.clock import NEVER


def get_next_step(plan: CommittedPlan | None, options: DeployOptions) -> tuple[int, int]:
    """Return the time at which the idle `plan` is to be replaced, or NEVER, and the slotframe after it."""
    if plan and _backs_off(plan, options):
        for delay_ms, slotframe_ms in tuning.IDLE_STEPS_MS:
            if slotframe_ms > plan.deployment.round_ms:
                return plan.since_ms + delay_ms, slotframe_ms
    return NEVER, 0


def get_idle_slotframe_ms(plan: CommittedPlan | None, options: DeployOptions, now: int) -> int:
    """Return the slotframe of the plan after `plan`, if that has no query."""
    if not (plan and _backs_off(plan, options)):
        return options.idle_slotframe_ms
    due_ms, slotframe_ms = get_next_step(plan, options)
    return slotframe_ms if now >= due_ms else plan.deployment.round_ms


def _backs_off(plan: CommittedPlan, options: DeployOptions) -> bool:
    return options.idle_backoff and not plan.deployment.jobs and bool(plan.superframe.beacon_period)
