import threading
from contextlib import closing
from types import SimpleNamespace

import pytest

from controller.control import Answer, ArchivedRound, Effects, Gap
from controller.control.model import query_registry as book
from controller.daemon.config import read_config
from controller.daemon.event_loop import EventLoop, StorageError
from controller.store.database import Store
from controller.store.gaps import GapFilter
from controller.store.reader import StoreReader
from testing.daemon import NOW_MS, request_http, run_bare_service, serve_http, wait_until, write_config

SQL = "SELECT MAX(light) FROM sensors SAMPLE PERIOD 1s"


def set_read_only(service, read_only):
    """Make later writes fail if `read_only`; otherwise wait until the storage error clears."""
    sql = f"PRAGMA query_only = {read_only}"
    service.loop.call(lambda _: service.loop.store.connection.execute(sql))
    wait_until(lambda: read_only or not service.get_status().storage_error)


def test_failed_commit_is_rejected_and_rolled_back(tmp_path, monkeypatch):
    monkeypatch.setattr("controller.daemon.event_loop._RETRY_S", 0.05)
    definition = "CREATE STORAGE POINT recent SIZE 2 AS (SELECT light FROM sensors SAMPLE PERIOD 1s)"
    with run_bare_service(tmp_path) as service, serve_http(service) as url:
        service.add_query(SQL)
        set_read_only(service, True)
        status, body = request_http(f"{url}/api/v1/queries", "POST", {"sql": f"{definition}; {SQL}"})
        assert (status, "nothing was changed" in body["error"]) == (503, True)
        assert "cannot be written" in service.get_status().alarms[0]
        set_read_only(service, False)
        set_read_only(service, True)
        with pytest.raises(StorageError):
            service.stop_query(1)
        set_read_only(service, False)
        assert [(query.id, query.state) for query in service.list_queries()] == [(1, "waiting")]
        assert service.loop.call(lambda controller: controller.queries.definitions) == ()
        assert service.add_query(f"{definition}; SELECT MIN(light) FROM recent SAMPLE PERIOD 1s").id == 2
    with run_bare_service(tmp_path) as service:
        assert [query.columns for query in service.list_queries()] == [["MAX(light)"], ["MIN(light)"]]
        assert service.loop.call(lambda controller: controller.queries.definitions) == (definition,)


def test_compilation_does_not_block_event_loop(tmp_path, monkeypatch):
    compile_query, threads, resume = book.compile_query, [], threading.Event()

    def compile_blocking(text, *arguments, **options):
        if text == SQL:
            threads.append(threading.current_thread())
            resume.wait(30)
        return compile_query(text, *arguments, **options)

    monkeypatch.setattr(book, "compile_query", compile_blocking)
    with run_bare_service(tmp_path) as service:
        worker = threading.Thread(target=service.add_query, args=(SQL,))
        worker.start()
        wait_until(lambda: threads)
        assert service.get_status().queries_active == 0
        resume.set()
        worker.join()
        assert [query.text for query in service.list_queries()] == [SQL]
    assert threads == [worker]


def test_full_disk_acknowledges_nothing_and_then_stores_everything(tmp_path, monkeypatch):
    monkeypatch.setattr("controller.daemon.event_loop._RETRY_S", 0)
    config, sent, received = read_config(write_config(tmp_path, bytes(32))), [], []
    transport = SimpleNamespace(send=lambda _, frame: sent.append(frame))
    revisions = [Answer(1, epoch, NOW_MS, [(epoch,)], 1, 1, False, revision=epoch) for epoch in range(1, 200)]
    archived, gap = ArchivedRound(1, 0, b"inputs", None), Gap(1, 2, 2, 0, 0, NOW_MS, NOW_MS, "log_full")
    queued = [
        Effects([("port", b"ack")], revisions=revisions, gaps=[gap], archived=[archived]),
        Effects(answers=[Answer(1, 200, NOW_MS, [], 1, 1, False)]),  # As if a plan result had caused it.
    ]
    with closing(Store(tmp_path / "motewise.db")) as store:
        loop = EventLoop(
            config.settings,
            bytes(32),
            store,
            [],
            SimpleNamespace(speed=1, now_ms=lambda: NOW_MS, is_synchronised=lambda: True),
        )
        controller, reader = loop.call(lambda controller: controller), StoreReader(store.path)
        controller.drain_effects = lambda: queued.pop(0) if queued else Effects()
        controller.receive = lambda *arguments: received.append(arguments)
        loop._handle_frame(transport, "port", None)
        store.connection.execute("PRAGMA max_page_count = 1")  # SQLite raises it to the present size.
        for _ in range(2):
            loop.run_once()
            loop._handle_frame(transport, "port", b"frame")
        assert "full" in loop.storage_error and sent == received == reader.read_results(1, -1, 999) == []
        store.connection.execute("PRAGMA max_page_count = 100000")
        loop.run_once()
        assert (loop.storage_error, sent) == (None, [b"ack"])
        assert [answer.epoch for answer in reader.read_results(1, -1, 999)] == list(range(1, 201))
        assert len(reader.read_gaps(GapFilter(), 9, 0)) == 1
        assert store.read_state()[0].read_rounds(1, range(9)) == [archived]
        assert "motes keep their readings" in reader.read_events(9)[0].text
