"""Drives backups."""

from typing import Any

from driver import Namespace, Redshank, until


def reaches(namespace: Namespace, name: str, reason: str) -> Any:
    """Waits until the condition Complete has this reason, and returns it."""

    def probe() -> Any:
        condition = namespace.condition("redshankbackup", name, "Complete")
        return condition.get("reason") == reason and condition

    return until(probe, f"{name} to be {reason}")


def back_up(deployment: Redshank, name: str, destination: object) -> Any:
    """Returns the status of the complete backup."""
    namespace = deployment.namespace
    namespace.create("RedshankBackup", name, {"redshank": deployment.name, "destination": destination})
    reaches(namespace, name, "Complete")
    return namespace.get("redshankbackup", name)["status"]
