"""The Kubernetes manifests: they agree with each other, and what they tell lendfs works."""

import json

import pytest
import yaml

from scenarios.commands import environment, run
from harness import ROOT, program, wait_until
from harness.system import PATIENCE, require_fuse

MANIFESTS = {document["kind"]: document for file in (ROOT / "deploy/kubernetes").glob("*.yaml")
             for document in yaml.safe_load_all(file.read_text())}
TEMPLATE = MANIFESTS["DaemonSet"]["spec"]["template"]
CONTAINER, = TEMPLATE["spec"]["containers"]
CONFIG = MANIFESTS["ConfigMap"]["data"]["lendfs.conf"]
SERVICE_NAME = "{name}.{namespace}.svc".format(**MANIFESTS["Service"]["metadata"])


def mount_path(kind, field, source):
    name = MANIFESTS[source]["metadata"]["name"]
    volume, = [volume["name"] for volume in TEMPLATE["spec"]["volumes"]
               if volume.get(kind, {}).get(field) == name]
    return next(at["mountPath"] for at in CONTAINER["volumeMounts"] if at["name"] == volume)


SECRET_FILE = mount_path("secret", "secretName", "Secret") + "/secret"


def test_the_manifests_agree(lab):
    service = MANIFESTS["Service"]["spec"]
    assert service["clusterIP"] == "None" and service["selector"] == TEMPLATE["metadata"]["labels"]
    assert f" = {SERVICE_NAME}:{service['ports'][0]['port']}\n" in CONFIG
    assert f"secret_file = {SECRET_FILE}\n" in CONFIG
    assert mount_path("configMap", "name", "ConfigMap") == "/etc/lendfs"
    assert CONTAINER["image"] == run(lab, "lendfs", "--version").stdout.strip().replace(" ", ":")
    assert len(MANIFESTS["Secret"]["stringData"]["secret"]) < 16  # so that lendfs refuses it


@pytest.mark.root
@pytest.mark.needs("unshare")
def test_two_pods_find_each_other_pass_the_probe_and_drain(lab):
    require_fuse()
    addresses = ["127.0.0.2", "127.0.0.3"]
    (lab.path / "hosts").write_text("".join(f"{at} {SERVICE_NAME}\n" for at in addresses))
    (lab.path / "nsswitch.conf").write_text("hosts: files\n")
    (lab.path / "lendfs.conf").write_text(
        CONFIG.replace(SECRET_FILE, str(lab.secret)).replace(":7411", f":{lab.port()}"))
    resolving = ["unshare", "--mount", "--propagation", "private", "sh", "-ec",
                 f"mount --bind {lab.path}/hosts /etc/hosts; "
                 f'mount --bind {lab.path}/nsswitch.conf /etc/nsswitch.conf; exec "$@"', "sh"]
    pods = []
    for address in addresses:
        *options, _ = [word.replace("$(POD_IP)", address) for word in CONTAINER["args"]]
        pods.append(lab.spawn([*resolving, program("lendfs"), "-f", "-c", lab.path / "lendfs.conf",
                               *options, lab.folder(f"data-{address}")],
                              env={**environment(lab, address), "RESOLV_MULTI": "on"}))

    def execute(address, *command):
        return run(lab, *command, env=environment(lab, address))

    def states(address):
        report = json.loads(execute(address, "lendfsctl", "stats", "--json").stdout)
        return {peer["name"]: peer["state"] for peer in report["peers"]}

    probe = CONTAINER["readinessProbe"]["exec"]["command"]
    for address, other in addresses, reversed(addresses):
        wait_until(lambda: execute(address, *probe).returncode == 0, "the probe to pass")
        wait_until(lambda: states(address) == {f"pool@{other}": "up"}, "the other pod")
    before_stopping = CONTAINER["lifecycle"]["preStop"]["exec"]["command"]
    assert execute(addresses[0], *before_stopping).returncode == 0
    for pod in pods:
        pod.terminate()
        assert pod.wait(PATIENCE) == 0
