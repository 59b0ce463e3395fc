"""`rescind doctor` finds each fault, and says how to mend it."""

from email.utils import formatdate

from kit import Redis, eventually, free_port, now

OPERATOR = {"clients": {"ops": {"secret": "an-operators-long-secret", "may": ["operate"]}}}


def faults(rescind):
    """The problems that are faults, by area."""
    checks = rescind.cli_json("doctor", expect=1)
    assert all(finding["remedy"] for check in checks for finding in check["findings"])
    faulty = [check for check in checks if check["status"] == "fault"]
    return {check["area"]: " ".join(finding["problem"] for finding in check["findings"]) for check in faulty}


def test_a_set_up_that_never_ran_has_no_fault_and_stays_untouched(deploy):
    rescind = deploy(OPERATOR, blocklist="redis", start=False)
    assert rescind.cli("doctor").stdout.splitlines()[-1].startswith("0 faults")
    assert not (rescind.folder / "data").exists()


def test_a_running_deployment_is_checked_in_every_area(deploy, provider):
    rescind = deploy(OPERATOR, journal="kafka", blocklist="redis")
    rescind.enforce(provider.event("account-disabled", "jane"))
    areas = {check["area"] for check in rescind.cli_json("doctor")}
    assert areas >= {"configuration", "journal", "processor", "blocklist", "keys", "clock"}


def test_missing_topics_are_a_fault_unless_they_will_be_made(deploy):
    rescind = deploy(journal="kafka", start=False)
    rescind.cli("doctor")
    rescind.configure({"journal": {"create_topics": False}})
    assert "does not exist" in faults(rescind)["journal"]


def test_keys_and_a_cache_that_cannot_be_reached(deploy, provider):
    nothing = {"kind": "redis", "url": f"redis://127.0.0.1:{free_port()}"}
    rescind = deploy({"issuers": {"corp": {"jwks_uri": f"{provider.url}/moved"}}}, blocklist=nothing, start=False)
    found = faults(rescind)
    assert found.keys() == {"keys", "blocklist"}
    assert "404" in found["keys"]


def test_a_stopped_processor_and_a_cache_that_evicts_or_is_empty(deploy, provider):
    with Redis() as redis:
        rescind = deploy({"gate": {"max_staleness": "1ms"}}, blocklist=redis, start=False)
        rescind.start("ingest")
        assert rescind.push(provider.event("account-disabled", "jane")).status == 202
        redis.command("CONFIG", "SET", "maxmemory-policy", "allkeys-lru")
        found = faults(rescind)
    assert "is not processed" in found["processor"]
    assert "evicts" in found["blocklist"]
    assert "incomplete" in found["blocklist"]


def test_a_cache_that_no_projector_keeps_is_stale(deploy):
    rescind = deploy(blocklist="redis")
    rescind.nodes[0].kill()
    rescind.configure({"gate": {"max_staleness": "1ms"}})
    eventually(lambda: "stale" in faults(rescind)["blocklist"])


def test_a_providers_clock_is_read_from_its_date_header(deploy, provider):
    keys = {"keys": [provider.key.jwk]}
    provider.route("GET", provider.jwks_path, lambda _: (200, keys, {"Date": formatdate(now() + 600, usegmt=True)}))
    [clock] = [check for check in deploy(start=False).cli_json("doctor", expect=1) if check["area"] == "clock"]
    assert (clock["status"], clock["summary"].split()[-1]) == ("fault", "ahead")
