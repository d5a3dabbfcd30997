apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "redshank-operator.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "redshank-operator.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicaCount }}
  selector:
    matchLabels: {{- include "redshank-operator.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- merge (include "redshank-operator.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "redshank-operator.serviceAccount" . | quote }}
      enableServiceLinks: false
      {{- with .Values.podSecurityContext }}
      securityContext: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- range $field, $value := pick .Values "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- if $value }}
      {{ $field }}: {{ toJson $value }}
      {{- end }}
      {{- end }}
      {{- if kindIs "slice" .Values.topologySpreadConstraints }}
      topologySpreadConstraints: {{ toJson .Values.topologySpreadConstraints }}
      {{- else }}
      # Only the nodes that a replica could use count, so one node is enough, and only the pods of one revision.
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: DoNotSchedule
          nodeTaintsPolicy: Honor
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels: {{- include "redshank-operator.selector" . | nindent 14 }}
      {{- end }}
      containers:
        - name: operator
          {{- $image := printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) }}
          image: {{ quote $image }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - {{ printf "--default-image=%s:%s" .Values.serverImage.repository (.Values.serverImage.tag | default .Chart.AppVersion) | quote }}
            - {{ printf "--job-image=%s" $image | quote }}
            - --lease={{ include "redshank-operator.name" . }}
            - --log-level={{ .Values.logLevel }}
            {{- with .Values.logFormat }}
            - --log-format={{ . }}
            {{- end }}
            {{- range include "redshank-operator.namespaces" . | fromJsonArray }}
            - --watch-namespace={{ . }}
            {{- end }}
            {{- with .Values.clusterDomain }}
            - --cluster-domain={{ . }}
            {{- end }}
            {{- if has (toString .Values.openshift) (list "true" "false") }}
            - --openshift={{ .Values.openshift }}
            {{- end }}
          ports:
            - {name: metrics, containerPort: 8080}
          livenessProbe:
            httpGet: {path: /livez, port: metrics}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 5
          resources: {{- toYaml .Values.resources | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
