"""The PodMonitors, the dashboards and the alerts against real pods. test_outages.py lends its deployments to this."""

import json
import re
from string import Template

from driver import CommandError, until
from prometheus import MONITORING, PodMonitor, fetch, lint, scraping

# These names are redis_exporter's, so they stay as they are.
ALLOWED_FINDINGS = {
    f'redis_total_{name} counter metrics should have "_total" suffix'
    for name in ("error_replies", "reads_processed", "writes_processed")
} | {
    f"redis_{name}_duration_sec metric names should not contain abbreviated units"
    for name in ("aof_current_rewrite", "aof_last_rewrite", "rdb_current_bgsave", "rdb_last_bgsave")
}


def check_monitoring(namespace, operator, names):
    """The named deployments must be healthy, and between them have each topology, a quorum, a memory limit, clients
    at work and a schedule with a complete backup."""
    members, own = PodMonitor.of_chart()
    pods = members.pods(namespace, f"app.kubernetes.io/instance in ({','.join(names)})")
    operators = own.pods(operator.namespace)
    assert pods and operators, "a PodMonitor selects no pod"
    with scraping((members, pods), (own, operators)) as prometheus:
        wait_for_rates(prometheus, len(pods) + len(operators))
        check_labels(prometheus, namespace, pods)
        check_pages(prometheus)
        check_dashboards(prometheus, namespace, names)
        check_alerts(prometheus, namespace, names)


def wait_for_rates(prometheus, targets):
    def probe():
        if len(prometheus.query("sum_over_time(up[1m]) >= 2")) != targets:
            raise CommandError({target["scrapeUrl"]: target["lastError"] for target in prometheus.targets()})
        return True

    until(probe, "two scrapes of every pod", seconds=60)


def check_labels(prometheus, namespace, pods):
    fields = ("namespace", "redshank", "pod", "component", "shard")
    found = {
        tuple(map(series.get, fields)) for series in prometheus.query('last_over_time(redis_up{job="redshank"}[1m])')
    }
    expected = set()
    for pod in (pod["metadata"]["name"] for pod in pods):
        name, shard, _ = pod.rsplit("-", 2)
        expected.add((namespace.name, name, pod, *(("sentinel", None) if shard == "sentinel" else ("server", shard))))
    assert found == expected


def check_pages(prometheus):
    """Lints the page of the operator, of a sentinel, and of a primary and a replica of each deployment."""
    urls = {target["labels"]["pod"]: target["scrapeUrl"] for target in prometheus.targets()}
    described = prometheus.query(
        "last_over_time(redis_instance_info[1m]) or last_over_time(redshank_operator_leader[1m])"
    )
    kinds = {tuple(map(series.get, ("redshank", "component", "role"))): series["pod"] for series in described}
    assert {component for _, component, _ in kinds} == {"server", "sentinel", None}
    findings = {finding for pod in kinds.values() for finding in lint(fetch(urls[pod]))}
    assert findings - ALLOWED_FINDINGS == set()


def queries(dashboard):
    """Those of the variables, as PromQL, and those of the panels."""
    for variable in dashboard["templating"]["list"]:
        if variable["type"] == "query":
            selector, label = re.fullmatch(r"label_values\((.+)\}, (\w+)\)", variable["query"]).groups()
            yield f'{selector}, {label}!=""}}'
    for row in dashboard["panels"]:
        for panel in [row, *row.get("panels", [])]:
            yield from (target["expr"] for target in panel.get("targets", []))


def check_dashboards(prometheus, namespace, names):
    def has_data(query):
        fill = Template(query).substitute
        return any(prometheus.query(fill(namespace=namespace.name, redshank=it, __rate_interval="1m")) for it in names)

    dashboards = [list(queries(json.loads(path.read_text()))) for path in MONITORING.glob("*.json")]
    assert len(dashboards) == 2 and all(dashboards)
    empty = [query for dashboard in dashboards for query in dashboard]

    def probe():
        # A scrape that times out on a busy machine hides a pod's series until the next one.
        empty[:] = [query for query in empty if not has_data(query)]
        if empty:
            raise CommandError("\n".join(["no data for", *empty]))
        return True

    until(probe, "every query to return data", seconds=15)


def check_alerts(prometheus, namespace, names):
    rules = prometheus.rules()
    assert len(rules) == (MONITORING / "alerts.yaml").read_text().count("- alert: ")

    # An alert on a metric that nothing exports would be quiet too.
    used = {name for rule in rules for name in re.findall(r"\bred(?:is|shank)_\w+", rule["query"])}
    if all(schedule["spec"].get("suspend") for schedule in namespace.items("redshankbackupschedules")):
        used.remove("redshank_operator_backup_stale_timestamp_seconds")
    # No deployment here has an archive. test_undo.py looks for these.
    used -= {"redshank_operator_deployment_archiving", "redshank_archive_current", "redshank_archive_gaps_total"}
    assert used - set(prometheus.api("label/__name__/values")) == set()

    def is_ours(labels):
        """The operator also reports on deployments that are not scraped here."""
        return "redshank" not in labels or (labels["namespace"] == namespace.name and labels["redshank"] in names)

    def probe():
        rules = prometheus.rules()
        problems = [(rule["name"], rule.get("lastError")) for rule in rules if rule["health"] != "ok"]
        problems += [alert["labels"] for rule in rules for alert in rule["alerts"] if is_ours(alert["labels"])]
        if problems:
            raise CommandError(problems)
        return True

    until(probe, "no alert to be pending or firing", seconds=15)
