# Health checks for Argo CD, as a patch of its ConfigMap. One script serves the four kinds.
#   kubectl patch configmap argocd-cm --namespace argocd --patch-file health.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: argocd-cm
data:
  resource.customizations.health.redshank.io_Redshank: &health |
    local status = obj.status or {}
    if status.conditions == nil or status.observedGeneration ~= obj.metadata.generation then
      return {status = "Progressing", message = "Waiting for the operator"}
    end
    local conditions = {}
    for _, condition in ipairs(status.conditions) do
      conditions[condition.type] = condition
    end
    local function holds(name)
      return conditions[name] ~= nil and conditions[name].status == "True"
    end
    if holds("Stalled") then
      return {status = "Degraded", message = conditions.Stalled.message}
    end
    if holds("Reconciling") then
      return {status = "Progressing", message = conditions.Reconciling.message}
    end
    local summary = conditions.Progressing or conditions.Complete or conditions.Ready or {}
    local spec = obj.spec or {}
    if spec.paused or spec.hibernate or spec.suspend then
      return {status = "Suspended", message = summary.message}
    end
    return {status = "Healthy", message = summary.message}
  resource.customizations.health.redshank.io_RedshankBackup: *health
  resource.customizations.health.redshank.io_RedshankBackupSchedule: *health
  resource.customizations.health.redshank.io_RedshankRestore: *health
