"""The first commands that a newcomer runs, and the configuration file."""

import json
import re
import subprocess

import pytest

from kit import Client, Process, eventually, free_port, rescind_binary


def test_the_demo_needs_nothing_and_leaves_nothing(tmp_path):
    done = subprocess.run([rescind_binary(), "demo"], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert re.search(r"200 permitted.*202 accepted.*401 refused: subject_revoked.*\d ms", done.stdout, re.S)
    assert not done.stderr and not list(tmp_path.iterdir())


def test_the_demos_curl_lines_work(tmp_path):
    with Process([rescind_binary(), "demo", "--keep"], tmp_path / "demo.log") as demo:
        eventually(lambda: demo.log.count("curl -i") == 3)
        *setup, check = demo.log[demo.log.index("TOKEN=") :].strip().splitlines()

        def statuses(lines):
            output = subprocess.run(["sh", "-c", "\n".join(lines)], capture_output=True, text=True, check=True).stdout
            return re.findall(r"HTTP/1.1 (\d+)", output)

        assert statuses(setup) == ["200", "202"]
        eventually(lambda: statuses([setup[0], check]) == ["401"])
        assert demo.terminate() == 0


def test_what_init_writes_is_private_and_runs(tmp_path, provider):
    def init():
        return subprocess.run([rescind_binary(), "init"], cwd=tmp_path, capture_output=True, check=False).returncode

    file = tmp_path / "rescind.toml"
    assert init() == 0 and file.stat().st_mode & 0o077 == 0
    file.write_text(written := file.read_text().replace("https://idp.example.com", provider.iss))
    assert init() == 1 and file.read_text() == written

    listen = {f"RESCIND_{name}__LISTEN": f"127.0.0.1:{free_port()}" for name in ("INGEST", "GATE", "ADMIN")}
    gate = Client(f"http://{listen['RESCIND_GATE__LISTEN']}")
    with Process([rescind_binary(), "run"], tmp_path / "run.log", env=listen) as service:
        eventually(lambda: gate.get("/v1/check", bearer=provider.token("jane")).status == 200, ignore=(OSError,))
        assert service.terminate() == 0


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows(deploy, provider, tmp_path, encoding):
    (secret := tmp_path / "secret").write_text("Bearer push-secret\n", encoding, newline="\r\n")
    rescind = deploy({"transmitters": {"idp": {"authorization_file": secret}}}, start=False)
    rescind.config_file.write_text(rescind.config_file.read_text(), encoding, newline="\r\n")
    rescind.start()
    rescind.enforce(provider.event("session-revoked", "jane"), headers={"Authorization": "Bearer push-secret"})
    assert rescind.verdict(provider.token("jane")) == "subject_revoked"


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"gate": {"max_stalenes": "5s"}}, "gate.max_stalenes"),
        ({"gate": {"max_staleness": 30}}, "gate.max_staleness"),
        ({"transmitters": {"idp": {"speaks_for": ["nobody"]}}}, "transmitters.idp.speaks_for"),
        ({"transmitters": {"idp": {"reactions": {"sesion-revoked": "record"}}}}, "idp.reactions.sesion-revoked"),
        ({"transmitters": {"idp": {"verify": "processor"}}}, "transmitters.idp.verify"),
        ({"issuers": {"corp": {"audiences": []}}}, "issuers.corp.audiences"),
        ({"ingest": {"tls": {"certificate": "none"}}}, "ingest.tls.certificate"),
    ],
)
def test_a_mistake_stops_the_start_and_names_its_key(deploy, change, key):
    assert key in deploy(change, start=False).cli("run", expect=2).stderr


def test_one_run_reports_the_mistakes_of_the_file_and_of_its_roles(tmp_path):
    (tmp_path / "rescind.toml").write_text("""
        [issuers.corp]
        iss = "https://idp.example.com"
        audiences = ["api"]
        max_token_lifetime = "28"
        [gate]
        path_header = "no header"
        [actions.crm]
        kind = "webhook"
        [actions.app]
        kind = "sessions"
        user_index = "user:{user}"
        session_key = "session:{id}"
        redis = { url = "redis://127.0.0.1:1", pasword = "hunter2" }
    """)
    done = subprocess.run([rescind_binary(), "run"], cwd=tmp_path, capture_output=True, text=True, check=False)
    keys = {"issuers.corp.max_token_lifetime", "gate.path_header", "actions.crm.url", "actions.app.redis.pasword"}
    assert (done.returncode, set(re.findall(r"^  (\S+): ", done.stderr, re.M))) == (2, keys)
    assert "hunter2" not in done.stderr


def test_topics_are_created_once_and_checked(deploy):
    rescind = deploy(journal="kafka", start=False)
    rescind.cli("topics", "--check", expect=1)
    topics = {topic["name"].split(".")[1]: topic for topic in rescind.cli_json("topics")}
    assert all(topic["created"] for topic in topics.values())
    assert [topics[name]["retention_seconds"] for name in ("received", "holds")] == [400 * 86400, None]
    assert not any(topic["created"] for topic in rescind.cli_json("topics"))


def test_logs_are_json_when_not_on_a_terminal(deploy):
    [node] = deploy().nodes
    assert node.terminate() == 0
    assert "listening" in {json.loads(line)["message"] for line in node.log.splitlines()}
