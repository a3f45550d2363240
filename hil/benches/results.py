"""Run a scenario, and format results as JUnit XML."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal
from xml.etree.ElementTree import Element, SubElement, tostring

from hil.benches.bench import Bench, ScenarioFailedError, UnsupportedScenarioError
from hil.benches.scenarios import SCENARIOS


@dataclass(frozen=True)
class ScenarioResult:
    """The status and duration of one scenario, and the reason if it did not pass."""

    name: str
    status: Literal["passed", "failed", "skipped"]
    seconds: float
    reason: str = ""


def run_scenario(bench: Bench, name: str) -> ScenarioResult:
    start_s = time.monotonic()
    try:
        SCENARIOS[name](bench)
    except ScenarioFailedError as error:
        return ScenarioResult(name, "failed", time.monotonic() - start_s, str(error))
    except UnsupportedScenarioError as error:
        return ScenarioResult(name, "skipped", time.monotonic() - start_s, str(error))
    return ScenarioResult(name, "passed", time.monotonic() - start_s)


def format_junit(results: Sequence[ScenarioResult]) -> str:
    statuses = [result.status for result in results]
    failures, skipped = str(statuses.count("failed")), str(statuses.count("skipped"))
    suite = Element("testsuite", tests=str(len(results)), failures=failures, skipped=skipped, name="motewise")
    for result in results:
        case = SubElement(suite, "testcase", classname="hil", name=result.name, time=f"{result.seconds:.2f}")
        if result.status != "passed":
            SubElement(case, "failure" if result.status == "failed" else "skipped", message=result.reason)
    return tostring(suite, "unicode", xml_declaration=False) + "\n"
