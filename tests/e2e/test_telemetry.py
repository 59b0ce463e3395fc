"""Traces, metrics and logs, as a collector and a log reader get them."""

import json
import threading

import pytest
from confluent_kafka import Consumer, TopicPartition
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from kit import Redis, WebServer, eventually, free_port, fresh

TRACE, PARENT = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"
PUSH = "POST /v1/events/{transmitter}"
PROMPT = {"OTEL_BSP_SCHEDULE_DELAY": "50"}
GAVE_UP = "stopping without the collector's answer"


class Collector(WebServer):
    def __init__(self, **options):
        super().__init__(**options)
        self.route("POST", "*", 200)

    def config(self, **otlp):
        return {"telemetry": {"otlp": {"endpoint": self.url} | otlp}}

    def spans(self, path="/v1/traces"):
        """Each span with the attributes of the process that sent it."""
        return [
            (span, attributes(sent.resource))
            for request in self.requests_to(path)
            for sent in ExportTraceServiceRequest.FromString(request.body).resource_spans
            for scope in sent.scope_spans
            for span in scope.spans
        ]

    def chain_to(self, name):
        """From the root down to a span of that name, once all of them have arrived."""
        by_id = {span.span_id: (span, process) for span, process in self.spans()}
        chain = [found for found in by_id.values() if found[0].name == name][:1]
        while chain and chain[0][0].parent_span_id in by_id:
            chain.insert(0, by_id[chain[0][0].parent_span_id])
        return chain if chain and chain[0][0].name == PUSH else None

    def metrics(self):
        return {
            metric.name: metric
            for request in self.requests_to("/v1/metrics")
            for sent in ExportMetricsServiceRequest.FromString(request.body).resource_metrics
            for scope in sent.scope_metrics
            for metric in scope.metrics
        }


@pytest.fixture
def collector():
    with Collector() as collector:
        yield collector


def attributes(holder):
    return {it.key: getattr(it.value, it.value.WhichOneof("value")) for it in holder.attributes}


def log_lines(node):
    return [json.loads(line) for line in node.log.splitlines()]


def headers_of_first_record(brokers, topic):
    consumer = Consumer({"bootstrap.servers": brokers, "group.id": fresh("reader")})
    try:
        partitions = consumer.list_topics(topic, timeout=30).topics[topic].partitions
        consumer.assign([TopicPartition(topic, partition, 0) for partition in partitions])
        return dict(eventually(lambda: consumer.poll(0.1)).headers() or [])
    finally:
        consumer.close()


def test_one_trace_spans_three_processes_on_kafka(deploy, provider, collector, kafka):
    rescind = deploy(collector.config(), journal="kafka", blocklist="redis", start=False, env=PROMPT)
    rescind.cli("topics")
    rescind.start_apart()
    rescind.enforce(provider.event("session-revoked", "jane"))

    chain = eventually(lambda: collector.chain_to("project"))
    assert [(span.name, process["service.name"]) for span, process in chain] == [
        (PUSH, "rescind-ingest"),
        ("ingest", "rescind-ingest"),
        ("process", "rescind-processor"),
        ("project", "rescind-projector"),
    ]
    assert len({span.trace_id for span, _ in chain}) == 1
    assert len({process["service.instance.id"] for _, process in chain}) == 3
    ingest = chain[1][0]
    header = headers_of_first_record(kafka, f"{rescind.prefix}.received")["traceparent"]
    assert header.decode() == f"00-{ingest.trace_id.hex()}-{ingest.span_id.hex()}-01"


def test_an_embedded_trace_goes_on_from_the_senders(deploy, provider, collector):
    rescind = deploy(collector.config(), env=PROMPT)
    unsampled = {"traceparent": f"00-{TRACE}-{PARENT}-00"}
    rescind.enforce(provider.event("account-disabled", "jane"), headers=unsampled)

    chain = [span for span, _ in eventually(lambda: collector.chain_to("project"))]
    assert [span.name for span in chain] == [PUSH, "ingest", "process", "project"]
    assert {span.trace_id.hex() for span in chain} == {TRACE}
    assert chain[0].parent_span_id.hex() == PARENT
    assert attributes(chain[0])["http.response.status_code"] == 202
    assert attributes(chain[1])["source"] == "transmitters.idp"
    assert not any(b"jane" in request.body for request in collector.requests)


def test_a_malformed_traceparent_starts_a_new_trace(deploy, provider, collector):
    rescind = deploy(collector.config(), env=PROMPT)
    rescind.enforce(provider.event("session-revoked", "jane"), headers={"traceparent": "00-xyz"})
    assert eventually(lambda: collector.chain_to("project"))[0][0].parent_span_id == b""


def test_a_message_that_waited_for_keys_stays_in_its_trace(deploy, provider, collector):
    config = collector.config() | {"transmitters": {"idp": {"authorization": "Bearer push"}}}
    with provider.outage():
        rescind = deploy(config, env=PROMPT)
        reply = rescind.push(provider.event("session-revoked", "jane"), headers={"Authorization": "Bearer push"})
        assert reply.status == 202
        eventually(lambda: collector.chain_to("process"))

    chain = eventually(lambda: collector.chain_to("project"))
    assert [span.name for span, _ in chain] == [PUSH, "ingest", "process", "settle", "project"]


def test_the_last_span_covers_the_cache_write_and_shows_its_failure(deploy, provider, collector):
    with Redis() as redis:
        rescind = deploy(collector.config(), blocklist=redis, env=PROMPT)
        rescind.enforce(provider.event("session-revoked", "jane"))
        written, _ = eventually(lambda: collector.chain_to("project"))[-1]
        assert written.status.code == written.status.STATUS_CODE_UNSET

        def pauses():
            return rescind.nodes[0].log.count("pausing, then resuming")

        def fails_a_write():
            """The projector may meet the fault with a checkpoint first, and then has no command in hand."""
            redis.command("CONFIG", "SET", "min-replicas-to-write", "0")
            rescind.sync()
            before = pauses()
            redis.command("CONFIG", "SET", "min-replicas-to-write", "1")
            assert rescind.push(provider.event("session-revoked", fresh("user"))).status == 202
            eventually(lambda: pauses() > before)
            return written.status.STATUS_CODE_ERROR in {
                it.status.code for it, _ in collector.spans() if it.name == "project"
            }

        eventually(fails_a_write, timeout=180)


def test_an_exit_flushes_spans_and_metrics_over_tls_with_the_headers(deploy, provider, authority):
    # An exit waits one second, in which a busy machine may not get to the collector. It says so if it gives up.
    for _ in range(10):
        with Collector(tls=authority.issue()) as collector:
            config = collector.config(ca_file=authority.ca_file, headers={"x-api-key": "collector-secret"})
            rescind = deploy(config, env={"OTEL_BSP_SCHEDULE_DELAY": "600000", "OTEL_METRIC_EXPORT_INTERVAL": "600000"})
            rescind.enforce(provider.event("session-revoked", "jane"))
            assert not collector.requests
            assert rescind.nodes[0].terminate() == 0
        if GAVE_UP not in rescind.nodes[0].log:
            break

    assert GAVE_UP not in rescind.nodes[0].log
    assert collector.chain_to("project")
    assert collector.metrics()["rescind.enforcement.delay"].histogram.data_points[0].count == 1
    assert {request.headers["x-api-key"] for request in collector.requests} == {"collector-secret"}


def test_the_standard_variables_are_enough(deploy, provider, collector):
    variables = {
        "OTEL_EXPORTER_OTLP_ENDPOINT": collector.url,
        "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT": f"{collector.url}/spans",
        "OTEL_EXPORTER_OTLP_HEADERS": "authorization=Basic%20abc",
        "OTEL_METRIC_EXPORT_INTERVAL": "100",
        "OTEL_SERVICE_NAME": "revocation",
        "OTEL_RESOURCE_ATTRIBUTES": "deployment.environment.name=test",
    }
    deploy(env=variables | PROMPT).enforce(provider.event("session-revoked", "jane"))

    _, process = eventually(lambda: collector.spans("/spans"))[0]
    assert (process["service.name"], process["deployment.environment.name"]) == ("revocation", "test")
    eventually(lambda: "rescind.ingest.messages" in collector.metrics())
    assert {request.headers["authorization"] for request in collector.requests} == {"Basic abc"}


@pytest.mark.parametrize(
    ("otlp", "variables"),
    [({"sample_ratio": 0}, {}), ({}, {"OTEL_TRACES_SAMPLER": "always_off"}), ({}, {"OTEL_TRACES_EXPORTER": "none"})],
)
def test_traces_can_be_turned_off_whatever_the_sender_asks(deploy, provider, collector, otlp, variables):
    rescind = deploy(collector.config(**otlp), env=variables | PROMPT | {"OTEL_METRIC_EXPORT_INTERVAL": "100"})
    rescind.enforce(provider.event("session-revoked", "jane"), headers={"traceparent": f"00-{TRACE}-{PARENT}-01"})
    eventually(lambda: "rescind.enforcement.delay" in collector.metrics())
    assert rescind.nodes[0].terminate() == 0
    assert not collector.spans()


def test_a_collector_that_hangs_holds_up_neither_events_nor_the_exit(deploy, provider, collector):
    released = threading.Event()
    collector.route("POST", "*", lambda _: released.wait(120) and 200)
    small_queue = {"OTEL_BSP_MAX_QUEUE_SIZE": "4", "OTEL_EXPORTER_OTLP_TIMEOUT": "600000"}
    try:
        rescind = deploy(collector.config(), env=small_queue | PROMPT)
        rescind.enforce(provider.event("session-revoked", "first"))
        eventually(lambda: collector.requests)

        rescind.enforce(*(provider.event("session-revoked", f"user-{n}") for n in range(20)))
        assert rescind.verdict(provider.token("user-19")) == "subject_revoked"
        assert rescind.nodes[0].terminate() == 0
        assert len(collector.requests_to("/v1/traces")) == 1
        assert GAVE_UP in rescind.nodes[0].log
    finally:
        released.set()


def test_a_collector_that_is_gone_is_reported_and_harms_nothing(deploy, provider):
    rescind = deploy({"telemetry": {"otlp": {"endpoint": f"http://127.0.0.1:{free_port()}"}}}, env=PROMPT)
    rescind.enforce(provider.event("session-revoked", "jane"))
    assert rescind.verdict(provider.token("jane")) == "subject_revoked"
    eventually(lambda: "ExportError" in rescind.nodes[0].log)
    assert rescind.nodes[0].terminate() == 0


@pytest.mark.parametrize("log_format", ["json", "text"])
def test_log_lines_carry_their_trace(deploy, provider, collector, log_format):
    rescind = deploy(collector.config(), env={"RESCIND_TELEMETRY__LOG_FORMAT": log_format})
    foreign = provider.event("session-revoked", {"format": "iss_sub", "iss": "https://other.example", "sub": "jane"})
    rescind.enforce(foreign, headers={"traceparent": f"00-{TRACE}-{PARENT}-01"})

    [line] = [line for line in rescind.nodes[0].log.splitlines() if "an event is not enforced" in line]
    if log_format == "json":
        assert json.loads(line)["trace_id"] == TRACE
    else:
        assert f" trace_id={TRACE} span_id=" in line


def test_without_a_collector_nothing_is_traced_and_no_level_logs_a_secret(deploy, provider, kafka):
    secrets = {name: fresh(name) for name in ("push", "client", "redis")}
    config = {
        "telemetry": {"log": "trace"},
        "transmitters": {"idp": {"authorization": secrets["push"]}},
        "clients": {"soc": {"secret": secrets["client"], "may": ["introspect"], "speaks_for": ["corp"]}},
    }
    with Redis(password=secrets["redis"]) as redis:
        rescind = deploy(config, journal="kafka", blocklist=redis)
        token, event = provider.token("jane"), provider.event("session-revoked", "jane")
        rescind.enforce(event, headers={"Authorization": secrets["push"], "traceparent": f"00-{TRACE}-{PARENT}-01"})
        assert rescind.verdict(token) == "subject_revoked"
        reply = rescind.gate.post("/oauth2/introspect", form={"token": token}, basic=("soc", secrets["client"]))
        assert reply.json["active"] is False
        node = rescind.nodes[0]
        assert node.terminate() == 0

    assert [secret for secret in (*secrets.values(), token.split(".")[2]) if secret in node.log] == []
    verbose = {line["target"] for line in log_lines(node) if line["level"] in ("DEBUG", "TRACE")}
    assert verbose and all(target.startswith("rescind") for target in verbose)
    assert "trace_id" not in node.log
    assert headers_of_first_record(kafka, f"{rescind.prefix}.received") == {}


@pytest.mark.parametrize(
    ("telemetry", "variables", "named"),
    [
        ({"log": "warning"}, {}, "telemetry.log"),
        ({"otlp": {"sample_ratio": 10}}, {}, "telemetry.otlp.sample_ratio"),
        ({"otlp": {"endpoint": "ftp://me:hunter2@127.0.0.1"}}, {}, "telemetry.otlp.endpoint"),
        ({"otlp": {"headers": {"key": "hunter2\nx"}}}, {}, "telemetry.otlp.headers.key"),
        ({"otlp": {"ca": "hunter2"}}, {}, "telemetry.otlp.ca"),
        ({}, {"OTEL_EXPORTER_OTLP_PROTOCOL": "grpc"}, "OTEL_EXPORTER_OTLP_PROTOCOL"),
    ],
)
def test_a_mistake_stops_the_start_and_is_named(deploy, collector, telemetry, variables, named):
    rescind = deploy(collector.config(), start=False)
    rescind.configure({"telemetry": telemetry})
    said = rescind.cli("run", expect=2, env=variables, timeout=30).stderr
    assert named in said and "hunter2" not in said
