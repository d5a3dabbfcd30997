"""A deployment fits the rules and the tools of its Kubernetes cluster."""

import json

import pytest

from backups import back_up
from driver import eventually, until

DISK = {"storage": {"size": "1Gi"}}
TERMS = "spec/template/spec/affinity/podAntiAffinity/preferredDuringSchedulingIgnoredDuringExecution"


def test_metadata_the_service_and_the_jobs_follow_the_spec_with_no_restart(stored, volume):
    namespace, process = stored.namespace, stored.process()
    kinds = {"StatefulSet", "Pod", "Service", "ConfigMap", "Secret", "PodDisruptionBudget", "PersistentVolumeClaim"}
    its = [",".join(kinds), "--selector=app.kubernetes.io/instance=cache"]

    def marks(thing):
        metadata = thing["metadata"]
        return metadata["labels"].get("team"), metadata.get("annotations", {}).get("example.com/owner")

    def check_marks(*wanted):
        things = [it for it in namespace.items(*its) if "job-name" not in it["metadata"]["labels"]]
        assert {it["kind"] for it in things} == kinds
        assert [(it["kind"], it["metadata"]["name"]) for it in things if marks(it) != wanted] == []

    job = {"name": "job", "resources": {"limits": {"memory": "200Mi"}}}
    spec = DISK | {
        "inheritedMetadata": {"labels": {"team": "shop"}, "annotations": {"example.com/owner": "ada"}},
        "service": {"type": "NodePort", "annotations": {"example.com/internal": "true"}},
        "jobPodTemplate": {"metadata": {"labels": {"mesh": "off"}}, "spec": {"containers": [job]}},
    }
    stored.apply(spec).settled()
    eventually(lambda: check_marks("shop", "ada"), "every object to be marked")
    service, pod = namespace.get("service", "cache"), stored.pod()
    assert service["metadata"]["annotations"]["example.com/internal"] == "true"
    assert stored.cli("GET key", host=pod["status"]["hostIP"], port=service["spec"]["ports"][0]["nodePort"]) == ["kept"]

    back_up(stored, "monday", volume)
    (job_pod,) = namespace.items("pods", "--selector=job-name=monday-backup-1,mesh=off")
    assert marks(job_pod) == marks(namespace.get("job", "monday-backup-1")) == ("shop", "ada")
    assert job_pod["spec"]["containers"][0]["resources"]["limits"]["memory"] == "200Mi"

    balancer = {"type": "LoadBalancer", "loadBalancerSourceRanges": ["192.0.2.0/24"]}
    stored.apply(DISK | {"service": balancer}).settled()
    eventually(lambda: check_marks(None, None), "every mark to be removed")
    service = namespace.get("service", "cache")
    assert {field: service["spec"][field] for field in balancer} == balancer
    assert "example.com/internal" not in service["metadata"].get("annotations", {})
    assert stored.apply(DISK).settled().process() == process
    assert namespace.get("service", "cache")["spec"]["type"] == "ClusterIP"

    claim = namespace.get("pvc", "data-cache-0-0")["metadata"]
    assert claim["annotations"]["argocd.argoproj.io/sync-options"] == "Prune=false"
    zone = namespace.get("node", pod["spec"]["nodeName"])["metadata"]["labels"]["topology.kubernetes.io/zone"]
    assert stored.cli("CONFIG GET availability-zone") == ["availability-zone", zone]


@pytest.mark.long
@pytest.mark.rare
def test_a_cluster_settles_where_admission_raises_a_request_and_drops_a_field(shards, admission):
    namespace, terms = shards.namespace, "object." + TERMS.replace("/", ".")
    admission.set("statefulsets", {"/spec/template/spec/containers/0/resources/requests": {"cpu": "30m"}})
    removal = f'JSONPatch{{op: "remove", path: "/{TERMS}/" + string(at) + "/podAffinityTerm/matchLabelKeys"}}'
    having = f"[0, 1, 2, 3].filter(at, has({terms}[at].podAffinityTerm.matchLabelKeys))"
    admission.mutate("statefulsets", f"{having}.map(at, {removal})")

    spec = {"topology": "Cluster", "shards": 2, "replicas": 0, "resources": {"requests": {"cpu": "10m"}}}
    shards.apply(spec).is_whole(2, 0)
    assert "matchLabelKeys" not in json.dumps([it["spec"] for it in namespace.items("statefulsets")])
    assert {pod["spec"]["containers"][0]["resources"]["requests"]["cpu"] for pod in shards.pods().values()} == {"30m"}
    before = shards.processes()
    shards.apply(spec | {"settings": {"maxclients": 99}}).settled()
    assert (shards.everywhere("CONFIG GET maxclients"), shards.processes()) == ([["maxclients", "99"]] * 2, before)


@pytest.mark.rare
def test_an_autoscaler_and_a_mesh_find_what_they_need(shards):
    namespace = shards.namespace
    shards.apply({"topology": "Cluster", "shards": 2, "replicas": 0, "rebalance": {"slotsPerMove": 8192}}).settled()
    ports = {port["port"] for port in namespace.get("service", "cache-members")["spec"]["ports"]}
    assert ports == {6379, 16379, 9121, 9122}

    # Below its least size an autoscaler acts with no metrics, which this cluster lacks.
    target = {"apiVersion": "redshank.io/v1alpha1", "kind": "Redshank", "name": "cache"}
    head = {"apiVersion": "autoscaling/v2", "kind": "HorizontalPodAutoscaler", "metadata": {"name": "cache"}}
    namespace.apply(head | {"spec": {"scaleTargetRef": target, "minReplicas": 3, "maxReplicas": 4}})
    until(lambda: namespace.get("redshank", "cache")["spec"]["shards"] == 3, "the autoscaler")
    shards.is_whole(3, 0)
    scale = json.loads(namespace.kubectl("get", "redshank/cache", "--subresource=scale", "--output=json"))["status"]
    selected = [pod["metadata"]["name"] for pod in namespace.items("pods", f"--selector={scale['selector']}")]
    assert (scale["replicas"], selected) == (3, shards.primaries())
