"""Pin the members and the period of each job that has a source away, so that the job keeps its tag."""

from dataclasses import replace

from controller.control import tuning
from controller.control.context import ControlContext
from controller.control.model.committed_plan import CommittedPlan
from controller.control.model.mote import Mote
from controller.deployment import Statement


def pin_statements(context: ControlContext, only_away: bool = True) -> dict[int, Statement]:
    """Return, by query id, the statements that pin jobs. They include members that were stopped.

    These are the jobs with a source away, and unless `only_away`, also all others that have started.
    """
    if (plan := context.plan) is None:
        return {}
    motes, addresses, now = context.topology.motes, plan.deployment.addresses, context.now
    pinned = {}
    for job in (job for job in plan.deployment.jobs if not job.is_standby):
        queries = [context.queries.by_id[plan.query_ids[member]] for member in job.members]
        starts_ms = [query.started_ms or 0 for query in queries]
        sources = filter(None, (motes.get(addresses[node]) for node in job.sources[job.bundle.dag.root]))
        is_pinned = not only_away and min(starts_ms) <= now
        is_pinned = is_pinned or any(_is_away(mote, plan, max(starts_ms), now) for mote in sources)
        if is_pinned and any(query.active for query in queries):
            for query in queries:
                statement = query.to_statement(now)
                pinned[query.id] = replace(statement, pinned_job=job.query_id, pinned_period_ms=job.period_ms)
    return pinned


def _is_away(mote: Mote, plan: CommittedPlan, started_ms: int, now: int) -> bool:
    """Return whether `mote` may be running, unheard, a job of `plan` that it has had since `started_ms`."""
    heard_ms = mote.liveness.last_heard_ms
    has_job = heard_ms >= started_ms - plan.superframe.packet_lifetime_ms  # Tables arrive before the start.
    # No mote is suspected while the gateways or the controller are down, so silence counts too.
    is_silent = now - max(heard_ms, started_ms) > tuning.AWAY_INTERVALS * plan.max_silence_ms
    return has_job and (is_silent or mote.suspected or not mote.alive) and mote.can_backfill(now)
