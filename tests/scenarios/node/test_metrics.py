"""The metrics port, a real Prometheus, and the rules and the dashboard in deploy/."""

import contextlib
import fcntl
import http.client
import json
import os
import re
import socket
import threading
import urllib.parse
from pathlib import Path

import pytest

from scenarios.commands import assert_refused, run
from harness import MIB, ROOT, wait_until
from harness.system import PATIENCE

RULES = ROOT / "deploy/prometheus/alerts.yml"
DASHBOARD = ROOT / "deploy/grafana/lendfs.json"
ODD = os.fsdecode(b'd "q" \\ \n\033[2J\xff')
ODD_ESCAPED = 'd "q" \\ \\x0a\\x1b[2J\\xff'


def get(port, path="/metrics", method="GET"):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, PATIENCE)) as connection:
        connection.request(method, path)
        reply = connection.getresponse()
        return reply.status, reply.getheader("Content-Type"), reply.read().decode()


def try_get(port, path="/metrics"):
    with contextlib.suppress(ConnectionError):
        status, _, body = get(port, path)
        return body if status == 200 else ""
    return ""


def mounts_at(port):
    return set(re.findall(r'^lendfs_build_info\{node="\w+",mount="(.*?)",', try_get(port), re.M))


class Prometheus:
    def __init__(self, lab, target):
        self.port = lab.port()
        config = lab.path / "prometheus.yml"
        config.write_text(json.dumps({
            "global": {"scrape_interval": "200ms"}, "rule_files": [str(RULES)],
            "scrape_configs": [{"job_name": "lendfs",
                                "static_configs": [{"targets": [f"127.0.0.1:{target}"]}]}]}))
        with (lab.path / "prometheus.log").open("w") as log:
            lab.spawn(["prometheus", f"--config.file={config}",
                       f"--storage.tsdb.path={lab.path / 'tsdb'}",
                       f"--web.listen-address=127.0.0.1:{self.port}",
                       "--scrape.discovery-reload-interval=100ms"], stderr=log, env={})
        wait_until(lambda: try_get(self.port, "/-/ready"), "Prometheus to start")

    def query(self, expression):
        status, _, body = get(self.port, "/api/v1/query?query=" + urllib.parse.quote(expression))
        assert status == 200, f"{expression}: {body}"
        return json.loads(body)["data"]["result"]

    def value(self, expression):
        found = self.query(expression)
        return float(found[0]["value"][1]) if found else None


def dashboard_queries():
    panels = json.loads(DASHBOARD.read_text())["panels"]
    return [re.sub(r"\$__\w+", "5m", target["expr"].replace("$node", ".*"))
            for panel in panels for target in panel["targets"]]


@pytest.mark.root
@pytest.mark.threads
@pytest.mark.needs("prometheus", "promtool")
def test_prometheus_scrapes_a_node_and_answers_the_dashboard(lab):
    a, b = lab.nodes("a", "b")
    port, disk = lab.port(), lab.slow_disk(32)
    big = lab.make_file(disk.path / "secret-name", 12 * MIB)
    b.lend("64M")
    a.extra_config = '[class c"\\\033c]\npath = secret-*\nmin = 1M'
    mount = a.mount(disk.path, lab.path / ODD, filter="off",
                    metrics=f"127.0.0.1:{port}")
    prometheus = Prometheus(lab, port)
    a.wait_for(b)
    wait_until(lambda: prometheus.value("lendfs_reads_backing_pages_total") == 0, "a scrape")
    lab.read(mount / big.name, lab.cap(8), pattern="shuffle", passes=3, block=65536)
    a.settle()

    stats = a.stats()
    hits, gets = stats["reads"]["peer_hits"], stats["latency"]["peers"]
    assert hits > 0
    wait_until(lambda: prometheus.value("lendfs_reads_peer_hits_pages_total") == hits, "the hits")
    assert prometheus.value('lendfs_peer_up{peer="b"}') is not None
    assert prometheus.value("lendfs_pooled_bytes") == pytest.approx(12 * MIB, rel=0.5)
    assert prometheus.value("lendfs_peer_get_duration_seconds_count") == gets["count"]
    assert prometheus.value("lendfs_peer_get_duration_seconds_sum") \
        == pytest.approx(gets["sum_ns"] / 1e9)
    median = prometheus.value("histogram_quantile(0.5, lendfs_peer_get_duration_seconds_bucket)")
    assert 0.4 <= median * 1e6 / gets["p50_us"] <= 2.5
    assert prometheus.query("lendfs_build_info")[0]["metric"]["mount"] \
        == f"{lab.path}/{ODD_ESCAPED}"
    assert {row["metric"]["class"] for row in prometheus.query("lendfs_class_pooled_bytes")} \
        == {'c"\\\\x1bc', "default"}

    page = wait_until(lambda: try_get(port))
    assert big.name not in page and "\033" not in page
    lab.run(["promtool", "check", "metrics"], input=page)

    exported = set(re.findall(r"^# TYPE (\w+)", page, re.M) + re.findall(r"^(\w+)\{", page, re.M))
    named = set(re.findall(r"lendfs_\w+", DASHBOARD.read_text() + RULES.read_text()))
    assert len(named) > 20 and named <= exported
    for query in dashboard_queries():
        assert prometheus.query(query), query


@pytest.mark.needs("promtool")
def test_each_alert_fires_when_it_should_and_not_otherwise(lab):
    healthy = {
        'up{job="lendfs"}': "1x200",
        'lendfs_start_time_seconds{job="lendfs",mount="/d"}': "5x200",
        'lendfs_peer_up{peer="b"}': "1x200",
        'lendfs_peers{state="refused"}': "0x200",
        'lendfs_peer_room_bytes{peer="b"}': "0x200",
        "lendfs_pooled_bytes": "1e9x200",
        "lendfs_gets_rejected_pages_total": "3x200",
        "lendfs_gets_failed_pages_total": "0+100x200",
        "lendfs_reads_peer_hits_pages_total": "0+100000x200",
        "lendfs_reads_backing_pages_total": "0+100000x200",
        "lendfs_puts_sent_pages_total": "0+100x200",
        "lendfs_peer_get_duration_seconds_sum": "0+5x200",
        "lendfs_gets_avoided_seconds_total": "0+30x200",
        'lendfs_class_min_met{class="c"}': "1x200",
    }
    faults = {
        "LendfsDown": ("up{", "0x200"),
        "LendfsMountGone": ("lendfs_start_time", "5x80 stale"),
        "LendfsRestarting": ("lendfs_start_time", "5+60x200"),
        "LendfsPeerUnusable": ("lendfs_peer_up", "0x200"),
        "LendfsHandshakesFail": ("lendfs_peers", "1x200"),
        "LendfsDamagedPages": ("lendfs_gets_rejected", "0+1x200"),
        "LendfsGetsTimeOut": ("lendfs_gets_failed", "0+10000x200"),
        "LendfsCostsTime": ("lendfs_gets_avoided", "0+1x200"),
        "LendfsPoolTooSmall": ("lendfs_reads_backing", "0+900000x200"),
        "LendfsClassMinimumUnmet": ("lendfs_class_min_met", "0x200"),
    }
    assert list(faults) == re.findall(r"alert: (\w+)", RULES.read_text())

    def trial(alert, start, values):
        series = [{"series": name, "values": values if name.startswith(start) else usual}
                  for name, usual in healthy.items()]
        firing = [{"labels": f'{{alertname="{alert}"}}', "value": 1}] if alert else []
        return {"interval": "1m", "input_series": series, "promql_expr_test": [
            {"expr": 'count by (alertname) (ALERTS{alertstate="firing"})', "eval_time": "100m",
             "exp_samples": firing}]}

    trials = [trial("", "none", ""), *(trial(alert, *fault) for alert, fault in faults.items())]
    (lab.path / "trials.yml").write_text(json.dumps(
        {"rule_files": [str(RULES)], "evaluation_interval": "5m", "tests": trials}))
    lab.run(["promtool", "check", "rules", RULES])
    lab.run(["promtool", "test", "rules", lab.path / "trials.yml"])


@pytest.mark.threads
def test_it_serves_one_page_and_outlasts_bad_clients(lab):
    port = lab.port()
    node = lab.node("a").lend("1M", metrics=f"127.0.0.1:{port}")
    status, kind, page = get(port)
    assert (status, kind) == (200, "text/plain; version=0.0.4; charset=utf-8")
    assert f'lendfs_lender_limit_bytes{{node="a",mount=""}} {MIB}\n' in page
    assert f'lendfs_lender_limit_bytes{{node="a",mount=""}} {MIB}\n' in node.ctl("metrics").stdout
    assert get(port, method="HEAD")[::2] == (200, "")
    assert (get(port, "/")[0], get(port, method="POST")[0]) == (404, 405)

    before = len(os.listdir(f"/proc/{node.pid}/fd"))
    with contextlib.ExitStack() as stack:
        crowd = [stack.enter_context(socket.create_connection(("127.0.0.1", port), PATIENCE))
                 for _ in range(100)]
        assert crowd[-1].recv(1) == b""
        assert len(os.listdir(f"/proc/{node.pid}/fd")) <= before + 32
        assert node.stats()["metrics"] == f"127.0.0.1:{port}"
        with contextlib.suppress(ConnectionError):
            crowd[0].sendall(b"\0\xff" * 20000)
    wait_until(lambda: try_get(port), "a scrape after the crowd")


def test_the_library_is_loaded_only_when_it_is_needed(lab):
    off, on = lab.nodes("off", "on")
    off.lend("0")
    on.lend("0", metrics=f"127.0.0.1:{lab.port()}")
    assert "libmicrohttpd" not in Path(f"/proc/{off.pid}/maps").read_text()
    assert "libmicrohttpd" in Path(f"/proc/{on.pid}/maps").read_text()


def test_a_port_that_another_program_holds_is_refused_even_if_it_would_share(lab):
    port, config = lab.port(), lab.node("a").write_config()
    with socket.create_server(("127.0.0.1", port), reuse_port=True):
        done = run(lab, "lendfs", "-c", config, "--lend-only", "-o", f"metrics=127.0.0.1:{port}")
    assert_refused(done, 1, f"127.0.0.1:{port}", "in use", "set metrics")
    assert_refused(run(lab, "lendfs", "-c", config, "--lend-only", "-o", "metrics=9411"), 2,
                   "not an address with a port")


def test_a_mount_waits_for_another_that_is_just_taking_the_port(lab):
    node, port = lab.node("a"), lab.port()
    node.lend("0", metrics=f"127.0.0.1:{port}").stop()
    with (lab.path / f"run/metrics-127.0.0.1:{port}.lock").open() as claim:
        fcntl.flock(claim, fcntl.LOCK_EX)
        other = threading.Timer(0.2, fcntl.flock, (claim, fcntl.LOCK_SH))
        other.start()
        node.lend("0", metrics=f"127.0.0.1:{port}")
        other.join()
    wait_until(lambda: try_get(port), "the metrics")


@pytest.mark.threads
def test_a_nodes_mounts_share_the_port_and_each_outlives_the_others(lab):
    first, second, apart = lab.nodes("first", "second", "apart")
    port = lab.port()
    one = first.mount(lab.folder("one"), metrics=f"127.0.0.1:{port}")
    two = second.mount(lab.folder("two"), metrics=f"127.0.0.1:{port}")
    apart.mount(lab.folder("apart"))
    for _ in range(8):  # whichever of them takes the connection
        wait_until(lambda: mounts_at(port) == {str(one), str(two)}, "both mounts")
    assert try_get(port).count("# TYPE lendfs_build_info ") == 1
    first.kill()
    wait_until(lambda: mounts_at(port) == {str(two)}, "the second mount alone")
    first.mount(lab.folder("three"), metrics=f"127.0.0.1:{port}")
    second.stop()
    wait_until(lambda: mounts_at(port) == {str(first.mountpoint)}, "the third mount alone")
