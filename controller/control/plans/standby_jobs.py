"""Move running queries to other jobs in two plans, so that a mote that misses either loses no reading.

The first plan keeps the running jobs, and adds their successors as standby jobs, which the motes run and log
but which yield no answers. The second plan drops the old jobs, once the sources have confirmed the first.
"""

from collections.abc import Mapping, Sequence, Set
from dataclasses import replace

from controller.control.context import ControlContext
from controller.deployment import Deployment, Statement
from controller.deployment.tables import ScheduledJob

MemberIds = tuple[int, ...]
"""The query ids of one job."""


def get_member_ids(deployment: Deployment, job: ScheduledJob) -> MemberIds:
    return tuple(deployment.workload.query_ids[member] for member in job.members)


def find_confirmed_jobs(context: ControlContext) -> frozenset[MemberIds]:
    """Return the standby jobs of the active plan whose live sources have all reported its tables."""
    plan, motes = context.plan, context.topology.motes
    if plan is None or context.now < plan.since_ms:
        return frozenset()
    deployment = plan.deployment
    outdated = {m.node.id for a, m in motes.items() if a in plan.tables and m.alive and plan.is_missing_on(m)}
    return frozenset(
        get_member_ids(deployment, job)
        for job in deployment.jobs
        if job.is_standby and outdated.isdisjoint(job.sources[job.bundle.dag.root])
    )


def build_transition(
    target: Deployment,
    statements: Sequence[Statement],
    started: Mapping[int, Statement],
    confirmed: Set[MemberIds],
) -> tuple[Statement, ...]:
    """Return the statements of the plan that must precede `target`, or () if it can be deployed directly.

    `statements` are those of `target`, and `started` the pinned statements of the running jobs, by query id.
    """
    by_id = {statement.id: statement for statement in statements}
    running = {
        tuple(sorted(key for key, statement in started.items() if statement.pinned_job == job_id))
        for job_id in {started[query_id].pinned_job for query_id in by_id.keys() & started.keys()}
    }
    jobs = (get_member_ids(target, job) for job in target.jobs)
    successors = [ids for ids in jobs if ids not in running and not started.keys().isdisjoint(ids)]
    if confirmed >= set(successors):
        return ()
    answered = by_id | {query_id: started[query_id] for ids in running for query_id in ids}
    standby = (replace(by_id[query_id], pinned_job=-ids[0]) for ids in successors for query_id in ids)
    return (*(answered[query_id] for query_id in sorted(answered)), *standby)
