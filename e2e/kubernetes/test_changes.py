"""A good change is applied live, or else restarts the pod. A bad one is reported by its field, and touches nothing."""

import re

import pytest

from driver import VERSION, Redshank, on_node, until

DISK = {"storage": {"size": "1Gi"}}


def test_settings_change_live_and_first_limits_and_images_roll_and_keep_the_data(stored):
    process = stored.process()
    stored.apply(DISK | {"settings": {"maxclients": 66}}).settled()
    assert (stored.cli("CONFIG GET maxclients"), stored.process()) == (["maxclients", "66"], process)

    stored.apply(
        DISK | {"settings": {"maxclients": 77}, "resources": {"limits": {"memory": "128Mi", "cpu": "500m"}}}
    ).settled()
    replies = stored.cli("GET key", "CONFIG GET maxclients", "CONFIG GET maxmemory")
    assert replies == ["kept", "maxclients", "77", "maxmemory", str(96 << 20)]
    assert "threads:1" in stored.cli("INFO server")
    assert stored.events().count(("Normal", "Restarting")) == 1
    assert "operation" not in stored.status()

    image = stored.namespace.tag_image("next")
    stored.apply(DISK | {"image": image}).settled()
    assert [pod["spec"]["containers"][0]["image"] for pod in stored.namespace.items("pods")] == [image]
    assert stored.cli("GET key") == ["kept"]
    assert ("Normal", "TryingImage") in stored.events()


def test_bad_changes_leave_the_running_pod_alone(stored):
    def pod(spec):
        return {"podTemplate": {"spec": spec}}

    before = stored.process(), stored.published()
    changes = [
        ({"settings": {"maxclients": "many"}}, "InvalidSetting", "spec.settings.maxclients: "),
        ({"settings": {"no-such-thing": 1}}, "InvalidSetting", "spec.settings.no-such-thing: "),
        ({"settings": {"maxclients": '9"\nport 1'}}, "InvalidSetting", "spec.settings.maxclients: "),
        ({"jobPodTemplate": {"spec": {"contaners": [{}]}}}, "InvalidSpec", "spec.jobPodTemplate.spec.contaners: "),
        ({"resources": {"requests": {"cpu": 2}, "limits": {"cpu": 1}}}, "InvalidSpec", "spec.resources: "),
        ({"scheduling": {"priorityClassName": "none"}}, "InvalidSpec", "spec.scheduling.priorityClassName: "),
        ({"scheduling": {"nodeSelector": {"a b": "c"}}}, "InvalidSpec", "spec.scheduling.nodeSelector: "),
        ({"image": "localhost/redshank:typo", "imagePullPolicy": "Never"}, "InvalidSpec", "spec.image: "),
        ({"image": f"localhost/redshank-operator:{VERSION}"}, "InvalidSpec", "spec.image: "),
        (pod({"hostPID": True}), "InvalidSpec", "spec.podTemplate: "),
        (pod({"contaners": [{}]}), "InvalidSpec", "spec.podTemplate.spec.contaners: "),
        ({"auth": {"passwordSecret": {"name": "absent"}}}, "SecretMissing", "spec.auth.passwordSecret: "),
    ]
    for change, reason, field in changes:
        stored.apply(DISK | change).reaches(reason, "^" + re.escape(field))
        assert stored.condition("Ready")["status"] == "True"
        assert (stored.process(), stored.published()) == before, change
    assert ("Warning", "InvalidSetting") in stored.events()
    assert stored.apply(DISK).settled().process() == before[0]
    assert len(stored.namespace.items("pods")) == 1

    # Nor does a refused setting reach the next pod.
    stored.apply(DISK | {"settings": {"maxclients": "many"}}).reaches("InvalidSetting")
    published = stored.published()
    stored.namespace.kubectl("delete", "pod", stored.pod_name)
    assert stored.cli("GET key") == ["kept"]
    assert stored.published() == published


def test_a_pod_that_never_ran_is_replaced_once_the_spec_is_corrected(cache):
    cache.apply({"resources": {"requests": {"cpu": 9999}}}).reaches("PodFailing", "no node fits spec.resources")
    cache.apply({"settings": {"maxclients": "many"}}).reaches("InvalidSetting", r"^spec\.settings\.maxclients: ")
    assert cache.condition("Ready")["status"] == "False"
    assert cache.apply({"settings": {"maxclients": 9}}).settled().cli("CONFIG GET maxclients") == ["maxclients", "9"]


def test_a_server_that_cannot_save_is_not_restarted(stored):
    (node, folder), process = stored.volume(stored.pod_name), stored.process()
    on_node(node, "chmod", "a-w", folder)
    stored.apply(DISK | {"settings": {"databases": 7}}).reaches("SaveFailed", "Permission denied")
    assert stored.process() == process
    on_node(node, "chmod", "a+w", folder)
    assert stored.settled().cli("GET key", "CONFIG GET databases") == ["kept", "databases", "7"]


def test_a_quota_with_room_for_one_pod_does_not_block_a_change(cache):
    cache.namespace.kubectl("create", "quota", "one", "--hard=pods=1")
    process = cache.apply({}).settled().process()
    assert cache.apply({"settings": {"databases": 9}}).settled().process() != process


def test_a_malformed_resource_stops_no_other(reinstalled, namespace):
    nested = {}
    for _ in range(300):
        nested = {"spec": nested}
    broken = Redshank(namespace, "broken").apply({"podTemplate": nested})
    broken.reaches("InvalidSpec", r"^spec\.podTemplate")
    # A new operator has to list it, and not only to see it in a watch.
    reinstalled.install()
    Redshank(namespace).apply({}).settled()
    assert reinstalled.metric("watch_errors_total") == 0


def test_volumes_grow_where_they_can_and_go_with_the_resource_when_told_to(namespace, growable):
    def storage(size, **more):
        return {"storage": {"size": size, "storageClassName": growable} | more}

    fixed, cache = Redshank(namespace, "fixed").apply(DISK), Redshank(namespace).apply(storage("1Gi"))
    process = cache.settled().process()
    fixed.settled().apply({"storage": {"size": "2Gi"}}).reaches("InvalidSpec", r"^spec\.storage: .*resize")
    cache.apply(storage("2Gi")).reaches("GrowingVolumes", "data-cache-0-0")
    assert namespace.get("pvc", "data-cache-0-0")["spec"]["resources"]["requests"] == {"storage": "2Gi"}
    # The scenario plays the provisioner's part.
    grown = '{"status": {"capacity": {"storage": "2Gi"}}}'
    namespace.kubectl("patch", "pvc", "data-cache-0-0", "--subresource=status", "--patch", grown)
    assert cache.settled().process() == process
    cache.apply(storage("1Gi")).reaches("InvalidSpec", "cannot shrink")

    cache.apply(storage("2Gi", whenDeleted="Delete")).settled()
    namespace.kubectl("delete", "redshanks", "--all")
    until(lambda: [it["metadata"]["name"] for it in namespace.items("pvc")] == ["data-fixed-0-0"], "one claim to go")


def sized(cpu, mebibytes, policy="allkeys-lru"):
    resources = {"requests": {"cpu": "10m"}, "limits": {"cpu": cpu, "memory": f"{mebibytes}Mi"}}
    return DISK | {"resources": resources, "settings": {"maxmemory-policy": policy}}


def test_cpu_and_memory_change_in_place(cache):
    def resize(cpu, mebibytes):
        cache.apply(sized(cpu, mebibytes)).settled()
        assert cache.process() == process
        limits = cache.pod()["status"]["containerStatuses"][0]["resources"]["limits"]
        assert limits == {"cpu": cpu, "memory": f"{mebibytes}Mi"}
        assert cache.cli("CONFIG GET maxmemory") == ["maxmemory", str(mebibytes * 3 << 18)]

    process = cache.apply(sized("500m", 128)).settled().process()
    resize("900m", 256)
    resize("600m", 192)


@pytest.mark.rare
def test_a_full_cache_evicts_to_shrink(cache):
    cache.apply(sized("900m", 256)).settled()
    cache.cli(*(f"SETRANGE key{number} 500000 x" for number in range(450)))
    (full,) = map(int, cache.cli("DBSIZE"))
    assert full < 450

    cache.apply(sized("900m", 96, "noeviction")).reaches("InvalidSpec", r"^spec\.resources\.limits\.memory: .*Delete")
    # Its kubelet may find the heap too fragmented for the new limit, and then the pod is restarted.
    assert cache.apply(sized("600m", 96)).settled().cli("CONFIG GET maxmemory") == ["maxmemory", str(72 << 20)]
    assert 0 < int(cache.cli("DBSIZE")[0]) < full / 2


@pytest.mark.rare
def test_a_bad_first_setting_starts_no_server_and_one_that_a_client_changes_is_put_back(cache):
    cache.apply(DISK | {"settings": {"appendonly": "maybe"}}).reaches(
        "InvalidSetting", r"^spec\.settings\.appendonly: "
    )
    assert not cache.namespace.items("statefulsets,pvc")

    process = cache.apply(DISK | {"settings": {"appendonly": "yes"}}).settled().process()
    assert cache.cli("CONFIG SET appendonly no") == ["OK"]
    until(lambda: ("Normal", "SettingsRestored") in cache.events(), "the event", seconds=60)
    assert (cache.settled().cli("CONFIG GET appendonly"), cache.process()) == (["appendonly", "yes"], process)


@pytest.mark.rare
def test_a_missing_storage_class_is_named_and_its_claim_is_no_trap(cache):
    namespace = cache.namespace
    cache.apply({"storage": {"size": "1Gi", "storageClassName": "absent"}})
    cache.reaches("PodFailing", r"spec\.storage\.storageClassName: there is no StorageClass absent")
    namespace.kubectl("delete", "redshank", "cache")
    until(lambda: not namespace.items("pods,statefulsets,services,secrets,pdb"), "the clean-up")
    assert namespace.get("pvc", "data-cache-0-0")["status"]["phase"] == "Pending"
    cache.apply({"storage": {"size": "1Gi", "storageClassName": "standard"}}).settled()
    assert cache.cli("SET key value") == ["OK"]
