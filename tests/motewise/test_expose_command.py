"""`motewise expose`, and the settings that it generates."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from controller.daemon.config import build_settings, read_config
from controller.network.reading import read_network
from testing.paths import EXAMPLES

BUILDING = EXAMPLES / "building.json"


@pytest.mark.parametrize("example", ["building", "greenhouse", "volcano"])
def test_generated_settings_preserve_motes_and_radio(tmp_path, monkeypatch, example):
    monkeypatch.chdir(tmp_path)
    network = read_network(BUILDING.with_stem(example))
    Path("settings.json").write_text(json.dumps(build_settings(network)))
    settings = read_config(Path("settings.json")).settings
    assert (tuple(settings.declared.values()), settings.radio) == (network.nodes, network.radio)


def test_expose_writes_settings_and_removes_them_on_exit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("motewise.toml").write_text("# Mine.\n")
    argv = [sys.executable, "-m", "motewise", "expose", BUILDING]
    with subprocess.Popen(argv, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            port = process.stdout.readline().strip()
            config = read_config(Path("exposed.toml"))
            assert list(map(os.readlink, config.file.serial)) == [port]
            assert config.settings.declared[202].attributes["floor"] == 2
        finally:
            process.terminate()
        assert "motewise run --config exposed.toml" in process.stderr.read()
    assert sorted(os.listdir()) == ["motewise.key", "motewise.toml"]
    assert not os.path.lexists(config.file.serial[0])
