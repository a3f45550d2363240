"""The bench scenarios. Each establishes its own preconditions, so any can run alone."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

from controller.control import Answer
from controller.control.model.committed_plan import CommittedPlan
from controller.planning.plan import Route
from controller.updates.session import UpdateSession, UpdateState
from hil.benches.bench import READINGS_EXTENSION, Bench, ScenarioFailedError, UnsupportedScenarioError
from hil.benches.schema import MAX_ADDRESS
from hil.flashing.image import compile_extension
from hil.flashing.release import ChangeSet, build_mote_package

_SHARE_ROUNDS = 8
_TRIAL_S = 86_400


def _assert_true(condition: object, message: str) -> None:
    if not condition:
        raise ScenarioFailedError(message)


def _decode_sources(answer: Answer) -> set[int]:
    bits, count = answer.rows[0] if answer.rows else (0, 0)
    sources = {mote for mote in range(MAX_ADDRESS + 1) if int(bits or 0) >> mote & 1}
    _assert_true(len(sources) == count == answer.sources, f"{answer} is wrong for the sources that it claims")
    return sources


def _wait_for_answers(bench: Bench, motes: set[int], rounds: int = 1) -> None:
    """Wait for `rounds` consecutive complete answers from `motes`, in rounds that have not yet begun."""
    now = bench.controller.now

    def is_satisfied() -> bool:
        answers = (answer for answer in bench.answers if answer.time_ms > now)
        seen = [(_decode_sources(answer), answer.expected) for answer in answers]
        return seen[-rounds:] == [(motes, len(motes))] * rounds

    bench.wait_until(is_satisfied, f"complete answers from motes {sorted(motes)}")


def _list_weighted_routes(plan: CommittedPlan) -> list[tuple[float, Route]]:
    return [
        (variant.weight / sum(other.weight for other in choice.variants), route)
        for choice in plan.deployment.plan.jobs[0].choices
        for variant in choice.variants
        for route in variant.routes
    ]


def _find_reachable(bench: Bench, excluded: set[int]) -> set[int]:
    """Return the motes that reach the gateway without `excluded`: one mote, or the link between two."""
    topology, min_quality = bench.controller.topology, bench.controller.settings.min_link_quality
    reached = [bench.gateway]
    for node in reached:
        for other in bench.motes:
            is_candidate = other not in reached and not excluded <= {node, other}
            if is_candidate and topology.get_link_quality(node, other) >= min_quality:
                reached.append(other)
    return set(reached[1:])


def _find_busiest_mote(bench: Bench) -> tuple[CommittedPlan, int]:
    plan = check_install(bench)
    return plan, max(bench.motes, key=lambda mote: plan.deployment.plan.drain_j.get(mote, 0.0))


def check_joining(bench: Bench) -> None:
    """The controller discovers every mote, and a bidirectional path to each."""
    build_network, motes = bench.controller.build_network, set(bench.motes)
    bench.wait_until(lambda: {mote.id for mote in build_network().motes} >= motes, "all motes to join")


def check_install(bench: Bench) -> CommittedPlan:
    """Every node confirms the plan of a query."""
    check_joining(bench)
    controller = bench.controller
    if not controller.queries.by_id:
        controller.add_query(f"SELECT SUM(bit), COUNT(*) FROM sensors SAMPLE PERIOD {bench.period_ms}ms")

    def is_confirmed() -> bool:
        error = controller.queries.by_id[1].error
        _assert_true(not error, f"the query cannot run: {error}")
        plan, nodes = controller.plan, controller.topology.motes.values()
        if not (plan and plan.query_ids and controller.activity == "running"):
            return False
        return all(node.alive and node.table.digest == plan.digests.get(node.address) for node in nodes)

    bench.wait_until(is_confirmed, "every node to confirm its table")
    assert controller.plan
    return controller.plan


def check_answers(bench: Bench) -> None:
    """Three consecutive rounds contain each mote's reading exactly once."""
    check_install(bench)
    _wait_for_answers(bench, set(bench.motes), rounds=3)


def check_path_shares(bench: Bench) -> None:
    """Each mote sends to the gateway in its planned share of the rounds."""
    plan = check_install(bench)
    _wait_for_answers(bench, set(bench.motes), rounds=_SHARE_ROUNDS)
    if bench.controller.plan is not plan:
        return check_path_shares(bench)
    planned: dict[int, float] = dict.fromkeys(bench.motes, 0.0)
    for share, route in _list_weighted_routes(plan):
        if route.nodes[-1] == bench.gateway:
            planned[int(route.nodes[-2])] += share * _SHARE_ROUNDS
    rounds = [answer.time_ms // bench.period_ms & 0xFFFF for answer in bench.answers[-_SHARE_ROUNDS:]]
    seen = Counter(mote for number in rounds for mote in bench.last_hops[number])
    for mote, share in planned.items():
        count = seen[mote]
        _assert_true(abs(count - share) < 3, f"mote {mote} sent in {count} rounds; expected {share:.1f}")
    return None


def check_reset(bench: Bench) -> None:
    """The busiest mote restarts, and resumes with the table that it had stored."""
    _, mote = _find_busiest_mote(bench)
    record = bench.controller.topology.motes[mote]
    boot = record.report.boot_count
    bench.reset_mote(mote)
    bench.wait_until(lambda: record.report.boot_count > boot, f"mote {mote} to report its restart")
    _assert_true(record.table.digest, f"mote {mote} restarted without a table")
    _wait_for_answers(bench, set(bench.motes))


def check_power_cut(bench: Bench) -> None:
    """The busiest mote is killed, the others answer without it, and it rejoins."""
    _, mote = _find_busiest_mote(bench)
    survivors = _find_reachable(bench, {mote})
    bench.set_power(mote, False)
    try:
        if survivors:
            _wait_for_answers(bench, survivors)
    finally:
        bench.set_power(mote, True)
    _wait_for_answers(bench, set(bench.motes))


def check_link_cut(bench: Bench) -> None:
    """The most used link that has an alternative route is cut, and all motes still answer."""
    load: dict[tuple[int, int], float] = {}
    for share, route in _list_weighted_routes(check_install(bench)):
        ends = int(route.nodes[0]), int(route.nodes[1])
        if _find_reachable(bench, set(ends)) == set(bench.motes):
            load[ends] = load.get(ends, 0.0) + share
    if not load:
        raise UnsupportedScenarioError("no link in use has an alternative route")
    a, b = max(load, key=load.__getitem__)
    bench.set_link(a, b, False)
    try:
        _wait_for_answers(bench, set(bench.motes), rounds=4)
    finally:
        bench.set_link(a, b, True)


def _start_update(bench: Bench, extension: str) -> tuple[int, UpdateSession]:
    """Start sending `extension` to the deepest mote. Return that mote and its update session."""
    tree, controller = check_install(bench).deployment.workload.control_tree, bench.controller
    mote = max(bench.motes, key=lambda node: len(tree.get_route(node)))
    key, record = bench.get_signing_key(mote), controller.topology.motes[mote]
    controller.updates.start_session(record)
    session = controller.updates.sessions[mote]
    bench.wait_until(lambda: session.state is not UpdateState.SURVEYING, f"the inventory of mote {mote}")
    _assert_true(session.state is UpdateState.SURVEYED, f"mote {mote} rejects the update: {session.reason}")
    with TemporaryDirectory() as directory:
        (file := Path(directory, "extension.py")).write_text(extension)
        changes = ChangeSet(extension=compile_extension(file))
    package = build_mote_package(session.inventory, changes, key, _TRIAL_S)
    controller.updates.offer_package(record, package.data if package else None)
    return mote, session


def check_update(bench: Bench) -> None:
    """The deepest mote installs a new extension over the mesh, and all motes answer afterwards."""
    extension = READINGS_EXTENSION + f'    mote.add_sensor("updated", lambda: {bench.controller.now})\n'
    mote, session = _start_update(bench, extension)
    bench.wait_until(lambda: session.finished, f"the update of mote {mote} to end")
    state = session.state
    _assert_true(state is UpdateState.DONE, f"the update of mote {mote} is {state}: {session.reason}")
    _, repeated = _start_update(bench, extension)
    _assert_true(repeated.state is UpdateState.UP_TO_DATE, f"mote {mote} has not kept the update")
    _wait_for_answers(bench, set(bench.motes))


def check_update_rollback(bench: Bench) -> None:
    """The deepest mote installs an extension that crashes, rolls back, and answers again."""
    mote, session = _start_update(bench, "def setup(mote):\n    raise ValueError('meant to fail')\n")
    record = bench.controller.topology.motes[mote]
    boot = record.report.boot_count
    bench.wait_until(
        lambda: record.report.boot_count > boot or session.finished, f"mote {mote} to try the update"
    )
    if not bench.runs_images:
        bench.reset_mote(mote)  # Emulates the reset that the crash would cause.
    bench.wait_until(lambda: session.finished, f"the update of mote {mote} to end")
    _assert_true(session.state is UpdateState.ROLLED_BACK, f"the update of mote {mote} is {session.state}")
    _wait_for_answers(bench, set(bench.motes))


SCENARIOS: dict[str, Callable[[Bench], object]] = {
    scenario.__name__.removeprefix("check_").replace("_", "-"): scenario
    for scenario in (
        check_joining,
        check_install,
        check_answers,
        check_path_shares,
        check_reset,
        check_power_cut,
        check_link_cut,
        check_update,
        check_update_rollback,
    )
}
